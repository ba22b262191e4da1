// Shows the picked node on every map, and lets a reader pick by tap or by key.
const LABEL_SIZE = 11; // pixels
const LONGEST_LABEL = 24; // characters
const MOST_NAMED = 8; // neighbours
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const figures = [...document.querySelectorAll(".layer")];
const maps = [...document.querySelectorAll(".map")].map((svg) => ({
  svg,
  layer: data.layers[figures.indexOf(svg.parentElement)],
  reading: svg.parentElement.querySelector(".reading"),
  horizon: svg.parentElement.querySelector(".horizon"),
}));
const place = () => Number(picker.value) % data.nodes;
const frame = (map) => map.horizon?.selectedIndex ?? 0;

function reading(map) {
  const name = data.names[place()];
  if (map.layer) return `${name}: ${map.layer.texts[frame(map)][place()] || "no value"}`;
  const names = data.neighbours[place()].map((node) => data.names[node]);
  const rest = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "";
  return names.length ? `${name}, linked to ${names.slice(0, MOST_NAMED).join(", ")}${rest}` : `${name}, with no links`;
}

function mark(map) {
  const marks = map.svg.querySelector(".marks");
  marks.replaceChildren();
  for (const node of data.neighbours[place()]) add("use", { href: `#n${node}`, class: "neighbour" }, undefined, marks);
  add("use", { href: `#n${place()}`, class: "picked" }, undefined, marks);
  map.reading.textContent = reading(map);
}

function colour(map) {
  const shades = map.layer.shades[frame(map)];
  [...map.svg.querySelector(".shapes").children].forEach((shape, node) => {
    if (shades[node] === " ") shape.removeAttribute("fill");
    else shape.setAttribute("fill", map.layer.palette[shades[node]]);
  });
}

// A name stands within its outline or above its dot, if it has room there. The picked node's always does.
function label(map) {
  const labels = map.svg.querySelector(".labels");
  const size = LABEL_SIZE / map.svg.getScreenCTM().a;
  const isInside = map.svg.classList.contains("outlines");
  const taken = [];
  const isCrowded = !isInside && data.nodes * (4 * size) ** 2 > 1000 * map.svg.viewBox.baseVal.height;
  const others = isCrowded ? [] : data.names.keys();
  labels.replaceChildren();
  labels.setAttribute("font-size", size);
  labels.setAttribute("stroke-width", size / 4);
  for (const node of new Set([place(), ...data.neighbours[place()], ...others])) {
    const name = data.names[node].slice(0, LONGEST_LABEL);
    const [width, box] = [0.56 * size * name.length, boxes[node]];
    const x = Math.min(Math.max(data.centres[node][0], width / 2), 1000 - width / 2);
    const offset = isInside ? 0 : box.height / 2 + 0.6 * size;
    const y = data.centres[node][1] + (data.centres[node][1] - offset < size / 2 ? offset : -offset);
    const isTooSmall = isInside && (box.width < width || box.height < 1.2 * size);
    const isCovered = taken.some((other) => Math.abs(other.x - x) < (other.width + width + size) / 2 && Math.abs(other.y - y) < size);
    const hidesDot = !isInside && data.centres.some((dot) => Math.abs(dot[0] - x) < width / 2 && Math.abs(dot[1] - y) < size / 2);
    if (node !== place() && (isTooSmall || isCovered || hidesDot)) continue;
    taken.push({ x, y, width });
    add("text", { x, y, "data-node": node }, name, labels);
  }
}

function show() {
  drawChart(Number(picker.value));
  fillTable(Number(picker.value));
  for (const map of maps) {
    if (map.horizon) colour(map);
    mark(map);
    label(map);
  }
}

// The history keeps the pick, so that Back returns to it.
function remember() {
  history.replaceState({ node: picker.value, horizons: maps.map(frame) }, "");
  show();
}

// The page must not move under the reader's finger, though a line above it may wrap anew.
function pick(map, node) {
  const top = map.svg.getBoundingClientRect().top;
  picker.value = node + Number(map.svg.dataset.first ?? Number(picker.value) - place());
  remember();
  window.scrollBy(0, map.svg.getBoundingClientRect().top - top);
}

function cheapest(cost) {
  const costs = data.centres.map(cost);
  const least = Math.min(...costs);
  return least < Infinity ? costs.indexOf(least) : place();
}

function tapped(map, event) {
  if (event.target.dataset.node) return Number(event.target.dataset.node);
  const shape = event.target.closest(".shapes use");
  if (shape) return Number(shape.getAttribute("href").slice(2));
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(map.svg.getScreenCTM().inverse());
  return cheapest((centre) => Math.hypot(centre[0] - x, centre[1] - y));
}

function nextAlong([right, down]) {
  const [x, y] = data.centres[place()];
  return cheapest((centre) => {
    const along = (centre[0] - x) * right + (centre[1] - y) * down;
    const aside = Math.abs((centre[0] - x) * down + (centre[1] - y) * right);
    return along > 0 ? along + 2 * aside : Infinity;
  });
}

const boxes = maps.length ? [...maps[0].svg.querySelector(".shapes").children].map((shape) => shape.getBBox()) : [];
for (const map of maps) {
  map.svg.setAttribute("tabindex", 0);
  map.svg.addEventListener("click", (event) => pick(map, tapped(map, event)));
  map.svg.addEventListener("keydown", (event) => {
    if (!(event.key in ARROWS) || event.altKey || event.metaKey) return;
    event.preventDefault();
    pick(map, nextAlong(ARROWS[event.key]));
  });
  if (map.horizon) map.horizon.disabled = false;
  map.horizon?.addEventListener("change", remember);
}
document.getElementById("explorer").hidden = false;
picker.addEventListener("change", remember);
window.addEventListener("resize", show);
window.addEventListener("pageshow", () => {
  picker.value = history.state?.node ?? picker.value;
  maps.forEach((map, index) => map.horizon && (map.horizon.selectedIndex = history.state?.horizons[index] ?? 0));
  show();
});
show();
