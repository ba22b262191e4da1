"use strict";
// Draws the node that the reader picks. Names and captions only ever become text nodes.
const data = JSON.parse(document.getElementById("numbers").textContent);
const picker = document.getElementById("picker");
const chart = document.getElementById("chart");
const NO_VALUE = 255;
const HEIGHT = 250;
const EDGE = { left: 62, right: 10, top: 10, bottom: 26 };

function add(tag, attributes, text, parent = chart) {
  const element = document.createElementNS(chart.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  parent.append(element);
  return element;
}

// The stretches of time steps, from `start` to `end`, that have a value.
function runs(values, start, end) {
  const found = [[]];
  for (let row = start; row < end; row++) {
    if (values[row] === NO_VALUE) found.push([]);
    else found.at(-1).push(row);
  }
  return found.filter((run) => run.length);
}

function ticks(low, high) {
  const rough = (high - low) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
  return [0, 1, 2, 3, 4].map((k) => (Math.ceil(low / step) + k) * step).filter((each) => each <= high);
}

function drawChart(node) {
  const rows = data.times.length;
  const width = chart.clientWidth;
  const bytes = Uint8Array.from(atob(data.series[node]), (letter) => letter.charCodeAt(0));
  const [seen, median, lower, upper] = [0, 1, 2, 3].map((k) => bytes.subarray(k * rows, (k + 1) * rows));
  const [low, high] = data.scales[node];
  const step = (width - EDGE.left - EDGE.right) / rows;
  const x = (row) => EDGE.left + step * (row + 0.5);
  const y = (byte) => EDGE.top + (HEIGHT - EDGE.top - EDGE.bottom) * (1 - byte / (NO_VALUE - 1));
  // A lone value is drawn a step wide.
  const along = (run, values) =>
    run.flatMap((row) => (run.length > 1 ? [row] : [row - 0.5, row + 0.5]).map((at) => `${x(at)},${y(values[row])}`));

  chart.replaceChildren();
  for (const value of ticks(low, high)) {
    const at = y(((value - low) / (high - low)) * (NO_VALUE - 1));
    add("line", { x1: EDGE.left, x2: width - EDGE.right, y1: at, y2: at, class: "rule" });
    add("text", { x: EDGE.left - 6, y: at + 4, "text-anchor": "end" }, String(Number(value.toPrecision(5))));
  }
  const labelled = [[0, "start"], [rows - 1, "end"], ...(width > 500 ? [[rows >> 1, "middle"]] : [])];
  for (const [row, anchor] of labelled) add("text", { x: x(row), y: HEIGHT - 6, "text-anchor": anchor }, data.times[row]);
  for (const [start, end, kind] of [[0, data.seen, "fit"], [data.seen, rows, "ahead"]]) {
    for (const run of runs(median, start, end)) {
      add("polygon", { points: [...along(run, upper), ...along(run, lower).reverse()].join(" "), class: kind });
      add("polyline", { points: along(run, median).join(" "), class: kind });
    }
  }
  for (const row of runs(seen, 0, rows).flat()) add("circle", { cx: x(row), cy: y(seen[row]), r: step > 4 ? 2.2 : 1.3 });
  document.getElementById("caption").textContent = data.captions[node];
}

function fillTable(node) {
  const table = document.getElementById("ahead");
  if (!table) return;
  table.hidden = false;
  table.tBodies[0].replaceChildren();
  data.horizons.forEach((time, horizon) => {
    const row = table.tBodies[0].insertRow();
    for (const text of [time, ...data.forecasts[node][horizon]]) row.insertCell().textContent = text;
  });
}
