"""A digest as one HTML page that opens offline."""

import base64
import io
import sys
import warnings
from importlib.metadata import version
from importlib.resources import files
from typing import TYPE_CHECKING

import jinja2

from spillover.reporting.digest import Digest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _embedded(figure: "Figure") -> str:
    """A picture's size does not grow with the data, and no text in it can become markup."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from font")
        figure.savefig(buffer, format="png", dpi=140, pil_kwargs={"compress_level": 3}, metadata={"Software": None})
    if figure.canvas.manager is not None:  # pyplot would keep it
        sys.modules["matplotlib.pyplot"].close(figure)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def render(digest: Digest, command: str) -> str:
    source = files("spillover.reporting").joinpath("report.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    images = {heading: _embedded(draw()) for heading, draw in digest.figures.items()}
    return template.render(digest=digest, images=images, command=command, version=version("spillover"))
