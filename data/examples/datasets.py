"""The bundled income panel and the four case studies."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.errors import require_choice
from spillover.data.examples.sources import fetch
from spillover.data.panel import Panel

_BUNDLED = Path(__file__).parents[1] / "bundled"


@dataclass(frozen=True, eq=False)
class Example:
    """A data set: its wide `frame`, its `edges` if it has any, further `tables` by name, its `credit`, and any GeoJSON
    file of its `places`."""

    frame: pd.DataFrame
    edges: pd.DataFrame | None
    credit: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    places: Path | None = None

    def panel(self, **options: Any) -> Panel:
        """The frame, with its network and its places.

        Parameters
        ----------
        **options
            Passed to `Panel`, such as ``transform``.

        Returns
        -------
        Panel
        """
        places = json.loads(self.places.read_bytes()) if self.places else None
        return Panel(self.frame, **{"network": self.edges, "places": places, "neighbours": "none", **options})


def _income() -> Example:
    return Example(
        pd.read_csv(_BUNDLED / "income.csv", index_col=0),
        pd.read_csv(_BUNDLED / "income_borders.csv"),
        "Income per head in the 48 contiguous US states, 1929-2009: US Bureau of Economic Analysis, with "
        "the states' borders and outlines, all by way of libpysal.",
        places=_BUNDLED / "income_states.geojson",
    )


def _chicago() -> Example:
    from scipy.io import mmread

    counts = pd.read_csv(fetch("chicago/crime.csv"), index_col=0).T
    names = pd.Index([f"bg{number:03d}" for number in counts.columns])
    counts = counts.set_axis(pd.to_datetime(counts.index, format="count.%Y%m").rename("date"))
    targets, sources = mmread(fetch("chicago/neighborhood.mtx"), spmatrix=False).tocsr().nonzero()
    files = {"population": "pop", "unemployment": "unemp", "wealth": "wealth", "young_males": "ym"}
    nodes = {column: pd.read_csv(fetch(f"chicago/{file}.csv"))["x"] for column, file in files.items()}
    return Example(
        counts.set_axis(names, axis=1),
        pd.DataFrame({"source": names[sources], "target": names[targets], "weight": 1}),
        "Monthly burglaries in 552 Chicago block groups, 2010-2015: Clark and Dixon (2021), A class of "
        "spatially correlated self-exciting statistical models, Spatial Statistics 43.",
        {"nodes": pd.DataFrame({"node": names, **nodes})},
    )


def _germany() -> Example:
    table = pd.read_csv(fetch("germany/germany.csv"))
    gdp = table.pivot(index="year", columns="country", values="gdp")[table["country"].unique()]
    covariates = table.drop(columns=["code", "gdp"]).rename(columns={"country": "node", "year": "time"})
    return Example(
        gdp.rename_axis(columns=None),
        None,
        "GDP per head in 17 OECD countries, 1960-2003: Abadie, Diamond and Hainmueller (2015), Comparative "
        "politics and the synthetic control method, American Journal of Political Science 59(2).",
        {"parents": pd.read_csv(_BUNDLED / "germany_parents.csv"), "covariates": covariates},
    )


def _gvar() -> Example:
    def workbook(name: str) -> dict[str, pd.DataFrame]:
        return pd.read_excel(fetch(f"gvar/{name}.xls"), sheet_name=None, engine="calamine")

    countries = workbook("Country Codes")["Countries"]
    names = countries["Country Name"].str.title().replace("Usa", "USA")
    by_code = dict(zip(countries["Country Code"], names, strict=True))
    sheets = workbook("Country Data (1979Q2-2019Q4)")
    dates = pd.PeriodIndex(sheets["USA"]["date"], freq="Q").to_timestamp().rename("date")

    def series(column: str) -> pd.DataFrame:
        return pd.DataFrame({name: sheets[name.upper()][column].to_numpy() for name in names}, index=dates)

    flows = pd.concat(
        sheet.set_index(sheet.columns[0])
        .iloc[:, 1:]
        .rename(columns=lambda code: by_code[int(code)])
        .rename_axis("time")
        .melt(var_name="source", value_name="weight", ignore_index=False)
        .reset_index()
        .assign(target=by_code[int(code)])
        for code, sheet in workbook("Trade Flows (1980-2016)").items()
    )
    flows = flows.loc[flows["weight"] > 0, ["source", "target", "weight", "time"]].reset_index(drop=True)
    total = flows.groupby(["source", "target"], as_index=False)["weight"].sum()

    def shares(edges: pd.DataFrame, *within: str) -> pd.DataFrame:
        return edges.assign(weight=edges["weight"] / edges.groupby(list(within))["weight"].transform("sum"))

    return Example(
        series("y"),
        shares(total, "target"),
        "Quarterly log real GDP of 33 countries, 1979-2019, and their trade: Mohaddes and Raissi (2020), "
        "Compilation, Revision and Updating of the Global VAR (GVAR) Database, 1979Q2-2019Q4, University "
        "of Cambridge. Trade is from the IMF Direction of Trade Statistics.",
        {
            "inflation": series("Dp").reset_index(),
            "trade_flows_annual": flows,
            "trade_weights_annual": shares(flows, "target", "time"),
        },
    )


def _banks() -> Example:
    daily = pd.read_csv(fetch("banks/ddly-data.csv"), sep=";", index_col=0)
    daily.index = pd.to_datetime(daily.index, format="%d/%m/%y").rename("date")
    banks = pd.read_csv(fetch("banks/bank_names.csv"))
    # The two files list the banks in one order, but do not spell every ticker alike.
    tickers, bonds = daily.columns[: len(banks)], daily.iloc[:, len(banks) :]
    daily = daily[tickers].set_axis(list(banks["bank_name"]), axis=1)
    nodes = {
        "node": banks["bank_name"],
        "ticker": tickers.str.removeprefix("X").str.upper(),
        "country": banks["country"].replace("Netherland", "Netherlands"),
    }
    return Example(
        np.log(daily.resample("W-FRI").mean()).round(4),
        None,
        "Weekly log volatility of 96 bank stocks, 2003-2014: Demirer, Diebold, Liu and Yilmaz (2018), "
        "Estimating global bank network connectedness, Journal of Applied Econometrics 33(1). Bank names "
        "as transcribed by Juan Carlos Cisneros and Erik Solé.",
        {"nodes": pd.DataFrame(nodes), "daily": daily.reset_index(), "bonds_daily": bonds.reset_index()},
    )


_LOADERS: dict[str, Callable[[], Example]] = {
    "income": _income,
    "chicago": _chicago,
    "germany": _germany,
    "gvar": _gvar,
    "banks": _banks,
}


def example(name: str) -> Example:
    """Load an example data set.

    Parameters
    ----------
    name
        ``"income"``, which is bundled, or ``"chicago"``, ``"germany"``, ``"gvar"`` or ``"banks"``, which are
        downloaded.

    Returns
    -------
    Example
        Its ``frame``, ``edges``, ``tables`` and ``credit``, and ``panel()``.

    Examples
    --------
    >>> sp.example("income").frame.shape
    (81, 48)
    """
    require_choice("example", name, _LOADERS)
    return _LOADERS[name]()
