"""A digest as one HTML page that opens offline."""

import base64
import hashlib
from collections.abc import Collection
from importlib.metadata import version
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2

from spillover.reporting.digest import Digest
from spillover.reporting.maps.atlas import Atlas
from spillover.reporting.pictures import pictured


class Site(NamedTuple):
    """What stands beside a page in its folder."""

    command: str = ""
    menu: str = ""  # HTML, from `site.menu`
    runs: Collection[tuple[str, str]] = ()  # the name and the address of each report elsewhere that it is made from
    tables: Collection[str] = ()
    of_maps: str = ""  # the name of the table of the maps' values


def _source(name: str) -> str:
    return files("spillover.reporting").joinpath(name).read_text(encoding="utf-8")


def _of_atlas(atlas: Atlas) -> dict[str, Any]:
    """The page may run its own script, by its hash, and no other."""
    script = _source("chart.js") + _source("maps.js")
    return {
        "atlas": atlas,
        "one_node": pictured(atlas.plot(), atlas.titles, atlas.unit),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }


def render(digest: Digest, atlas: Atlas | None, site: Site | None = None) -> str:
    loader = jinja2.FunctionLoader(_source)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pictures = {heading: pictured(each.draw(), digest.titles, each.unit) for heading, each in digest.figures.items()}
    return environment.get_template("report.html").render(
        digest=digest,
        pictures=pictures,
        site=site or Site(),
        version=version("spillover"),
        **(_of_atlas(atlas) if atlas else {}),
    )
