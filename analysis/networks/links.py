"""A learned network's pairs, ranked, and set beside a known network."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.errors import counted, require_within
from spillover.data.places import Places
from spillover.data.places.layout import MOST_DRAWN, by_hops
from spillover.inference.display.plots import ACCENT, CONTRAST, INK, MUTED, grid
from spillover.models.core.learned import ONE_WAY, EdgeWeights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ABSENT = 0.2  # the probability below which the reverse of a directed edge must lie
_MOST_LABELLED = 30  # nodes, past which their names would hide the links


def ranked(edges: EdgeWeights, size: int) -> pd.DataFrame:
    """Each pair once, the likeliest first, with its nodes' positions."""
    # A sign is sure at some time or other by chance, so its probability is averaged.
    probability = edges.probability.mean(axis=0, dtype=float) if edges.is_of_sign else edges.probability.max(axis=0)
    pair = np.minimum(edges.source, edges.target) * size + np.maximum(edges.source, edges.target)
    table = pd.DataFrame({"source": edges.source, "target": edges.target, "probability": probability.astype(float)})
    table["weight"] = edges.mean.mean(axis=0, dtype=float)
    if edges.one_way is not None:
        table["directed"] = (edges.one_way >= ONE_WAY) & (probability >= edges.threshold)
    elif edges.is_of_sign:
        table["directed"] = False  # the reverse may be as large, and only less sure
    else:
        pairs = table["probability"].groupby(pair)
        is_alone = (pairs.transform("min") < _ABSENT) & (pairs.transform("size") == 2)
        table["directed"] = is_alone & (probability >= edges.threshold)
    strength = table["weight"].abs()
    table["weight"] = table["weight"].groupby(pair).transform("mean")
    order = np.lexsort((-strength, ~table["directed"], -table["weight"].abs(), -table["probability"]))
    order = order[(edges.source != edges.target)[order]]
    return table.iloc[order][~pd.Index(pair[order]).duplicated()].reset_index(drop=True)


def _pairs(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.triu(abs(matrix) + abs(matrix).T, 1) > 0)


class Overlap(NamedTuple):
    """The upper triangles of two networks, without their directions."""

    learned: sparse.csr_array
    known: sparse.csr_array

    @classmethod
    def of(cls, edges: EdgeWeights, known: sparse.csr_array) -> "Overlap":
        found = edges.discoveries()
        learned = sparse.csr_array((np.ones(len(found)), (edges.target[found], edges.source[found])), known.shape)
        return cls(_pairs(learned), _pairs(known))

    @property
    def shared(self) -> sparse.csr_array:
        return self.learned * self.known

    def finding(self, n_candidates: int, n_known_candidates: int) -> str:
        by_chance = self.learned.nnz * n_known_candidates / n_candidates
        return (
            f"Of {counted(self.learned.nnz, 'learned link')}, {self.shared.nnz:,} are among the known network's "
            f"{self.known.nnz:,}, where chance would give {by_chance:.1f}."
        )

    def plot(self, nodes: pd.Index, places: Places | None) -> "Figure":
        from matplotlib.collections import LineCollection, PolyCollection

        if places is None:
            require_within("A drawing of a graph", {"nodes": (len(nodes), MOST_DRAWN)}, "Give `places`.")
        centres = places.centres if places else by_hops(1.0 * (self.known if self.known.nnz else self.learned))
        sides = {"Learned": (self.learned, CONTRAST), "Known": (self.known, MUTED)}
        if not self.known.nnz:
            del sides["Known"]
        titles = [f"{name}: {counted(links.nnz, 'link')}" for name, (links, _) in sides.items()]
        caption = (
            f"In blue, the {counted(self.shared.nnz, 'link')} that they share; in orange, those only learned"
            if self.known.nnz
            else ""
        )
        figure, axes = grid(titles, caption, columns=len(sides))
        width, height = np.nanmax(centres, axis=0) - np.nanmin(centres, axis=0)
        figure.set_figheight(1 + float(np.clip(8 / len(sides) * height / (width or 1), 2, 6)))
        for axis, (links, color) in zip(axes, sides.values(), strict=True):
            rings = [ring for each in places.rings() for ring in each] if places else []
            axis.add_collection(PolyCollection(rings, facecolors="#f3f5f7", edgecolors="#d0d6dc", linewidths=0.5))
            for drawn, shade, weight in ((links, color, 0.9), (self.shared, ACCENT, 1.6)):
                ends = centres[np.column_stack(drawn.nonzero())]
                axis.add_collection(LineCollection(list(ends), colors=shade, linewidths=weight))
            axis.scatter(*centres.T, s=min(12, 1500 / len(nodes)), color=INK, zorder=3)
            if len(nodes) <= _MOST_LABELLED:
                for name, centre in zip(nodes, centres, strict=True):
                    axis.annotate(name, centre, xytext=(3, 3), textcoords="offset points", size=7, parse_math=False)
            axis.set_aspect("equal", adjustable="datalim")
            axis.margins(0.05)
            axis.set_axis_off()
        return figure
