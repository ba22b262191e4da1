"""A figure as two embedded pictures: as it was drawn, and laid out again for a phone.

A picture's size does not grow with the data, and no text in it can become markup.
"""

import base64
import io
import textwrap
import warnings
from typing import Any, NamedTuple

from spillover.data.io.titles import Titles
from spillover.inference.display.plots import INK

_DPI = 140  # sharp at the page's width
_NARROW = 4.4  # inches, at which the figures' type is legible on a phone
_NARROW_LINE = 44  # characters of a title in that width
_PANEL_HEIGHT = 1.9  # inches, once the panels are stacked
_COLOURS = 128  # enough for smooth edges, at a third of the bytes


class Picture(NamedTuple):
    wide: str  # data addresses
    narrow: str


def _embedded(figure: Any) -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    figure.set_dpi(_DPI)
    canvas.draw()
    image = Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba())).convert("RGB")
    image = image.quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    palette, background = image.getpalette() or [], 3 * image.tobytes()[0]
    palette[background : background + 3] = 255, 255, 255  # which has been averaged with its near shades
    image.putpalette(palette)
    image.save(buffer, "png")
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _retitle(figure: Any, titles: Titles) -> None:
    """Wherever a node's code stands alone. The ticks of a numeric axis may look like codes, and are left."""
    from matplotlib.ticker import FixedLocator

    for axis in figure.axes:
        axis.set_title(titles(axis.get_title("left")), loc="left", fontsize=11, color=INK, parse_math=False)
        for side in (axis.xaxis, axis.yaxis):
            labels = [each.get_text() for each in side.get_ticklabels()]
            are_codes = labels and all(titles(each) != each for each in labels)
            if are_codes and isinstance(side.get_major_locator(), FixedLocator):
                side.set_ticklabels(list(map(titles, labels)), parse_math=False)
        for text in axis.texts:
            text.set_text(titles(text.get_text()))


def _narrow(figure: Any) -> None:
    """One column of panels, with their words wrapped."""
    panels = [each for each in figure.axes if each.get_label() != "<colorbar>"]
    rows, columns = panels[0].get_subplotspec().get_gridspec().get_geometry()
    height = figure.get_figheight()
    if len(panels) < len(figure.axes):  # they share a colour bar, and keep their places
        height *= 0.75
    elif columns > 1:
        for axis, place in zip(panels, figure.add_gridspec(len(panels), 1), strict=True):
            axis.set_subplotspec(place)
        height = max(height / rows, _PANEL_HEIGHT) * len(panels)
    for axis in panels:
        title = textwrap.fill(
            axis.get_title("left"), _NARROW_LINE // (columns if len(panels) < len(figure.axes) else 1)
        )
        axis.set_title(title, loc="left", fontsize=10, color=INK, parse_math=False)
        axis.tick_params(labelsize=8)
    for text in figure.texts:
        text.set_text(textwrap.fill(text.get_text(), int(1.3 * _NARROW_LINE)))
    for legend in list(figure.legends):
        names = [textwrap.fill(each.get_text(), _NARROW_LINE) for each in legend.get_texts()]
        legend.remove()
        stacked = figure.legend(legend.legend_handles, names, loc="outside upper left", frameon=False, fontsize=8)
        for text in stacked.get_texts():
            text.set_parse_math(False)
        height += 0.2 * len(names)
    figure.set_size_inches(_NARROW, height + 0.3)


def pictured(figure: Any, titles: Titles, unit: str = "") -> Picture:
    figure.release()  # or pyplot would keep it
    if titles.of_nodes:
        _retitle(figure, titles)
    if unit:
        figure.supylabel(textwrap.fill(unit, int(13 * figure.get_figheight())), fontsize=9, color=INK, parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from font")
        warnings.filterwarnings("ignore", message="constrained_layout not applied")  # a very long name leaves no room
        wide = _embedded(figure)
        _narrow(figure)
        return Picture(wide, _embedded(figure))
