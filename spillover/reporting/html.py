"""A digest as one HTML page that opens offline."""

import base64
import hashlib
import io
import warnings
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2

from spillover.reporting.digest import Digest


def _embedded(figure: Any) -> str:
    """A picture's size does not grow with the data, and no text in it can become markup."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from font")
        figure.savefig(buffer, format="png", dpi=140, pil_kwargs={"compress_level": 3}, metadata={"Software": None})
    figure.release()  # or pyplot would keep it
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _source(name: str) -> str:
    return files("spillover.reporting").joinpath(name).read_text(encoding="utf-8")


def _of_atlas(digest: Digest) -> dict[str, Any]:
    """The page may run its own script, by its hash, and no other."""
    if digest.atlas is None:
        return {}
    atlas, script = digest.atlas(), _source("chart.js")
    return {
        "atlas": atlas,
        "order": atlas.names.map(
            lambda name: name.casefold().zfill(12) if name.isdecimal() else name.casefold()
        ).argsort(),
        "one_node": _embedded(atlas.plot()),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }


def render(digest: Digest, command: str) -> str:
    loader = jinja2.FunctionLoader(_source)
    template = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True).get_template(
        "report.html"
    )
    images = {heading: _embedded(draw()) for heading, draw in digest.figures.items()}
    return template.render(
        digest=digest, images=images, command=command, version=version("spillover"), **_of_atlas(digest)
    )
