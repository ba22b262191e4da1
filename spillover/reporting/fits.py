"""What the terminal, the JSON summary and the HTML report say of a fit, with each analysis that it supports."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pandas as pd

from spillover.analysis import plots as analysis_plots
from spillover.analysis.causal.counterfactual import Counterfactual
from spillover.analysis.networks.learned import LearnedNetwork
from spillover.analysis.networks.structure import Structure
from spillover.data.errors import counted, listing
from spillover.data.panel import Panel
from spillover.data.places.layout import MOST_DRAWN
from spillover.data.variables import by_variable
from spillover.inference.checking.checks import SIGNIFICANCE, Checks
from spillover.inference.display import plots
from spillover.inference.results import placebos
from spillover.inference.results.fit import Fit
from spillover.inference.sampling.diagnostics import LEAST_ESS
from spillover.inference.verdict import sentences as verdicts
from spillover.inference.wording.base import chance
from spillover.models.core.learned import LearnsNetwork
from spillover.models.core.posterior import HasComponents, HasParents
from spillover.models.counterfactual.posterior import InterventionPosterior
from spillover.reporting import trust
from spillover.reporting.counterfactuals import with_effects
from spillover.reporting.digest import Digest, Figures, Plot, Standing, Table, as_text
from spillover.reporting.maps import atlas
from spillover.reporting.trust import MOST_CHECKED, Answer
from spillover.reporting.units import unit_of

_HEADINGS = {"probability_moves": "P(moves)", "rate_ratio": "rate ratio"}
_UNSHOWN = ["rate_ratio_lower", "rate_ratio_upper"]  # a terminal has no room for them
_LEADING = 3  # findings that make the answer, unless a verdict or a network does
_LISTED_LINKS = 10  # links.csv has the rest
_MOST_DENSE = 500  # series, for tables of every pair
_ONLY_PREDICTIVE = "A link means that the series move together or predict each other. It is no proof of cause."


def _extent(fit: Fit) -> str:
    first, last = fit.times.astype(str)[[0, -1]]
    transform = fit.panel.transform
    steps = [] if transform.kind == "none" else [transform.kind]
    if transform.centre is not None:
        steps.append("standardised")
    scale = f" ({', '.join(steps)})" if steps else ""
    length = counted(len(fit.times), fit.panel.calendar.noun(fit.panel.times))
    variables = f" with {listing(fit.panel.variables)}" if fit.panel.variables else ""
    return f"{counted(len(fit.panel._sites), 'node')}{variables}, {length} from {first} to {last}{scale}"


def _engine(fit: Fit) -> str:
    return {"nuts": "NUTS", "filter": "filter"}.get(fit.method, f"the {fit.method} filter")


def _diagnostics(fit: Fit) -> tuple[str, dict[str, str]]:
    """A line on the inference, and the figures behind it."""
    checks, line = {}, ""
    if fit.evidence:
        checks["Log evidence"] = f"{fit.evidence.value:.2f} ± {fit.evidence.se:.2f}: {fit.evidence.method}"
        if fit.evidence.withheld:
            checks["Log evidence"] += f". It gives no Bayes factor: {fit.evidence.withheld}"
        else:
            line = f" Log evidence {fit.evidence.value:.2f}."
    if found := fit.diagnostics:
        checks["Largest R-hat"] = f"{found.max_rhat:.3f} (should be below {found.rhat_limit:.4g})"
        checks["Fewest effective draws"] = f"{found.min_ess:,.0f} (should be at least {LEAST_ESS})"
        checks["Draws at the largest tree depth"] = f"{found.saturated} (should be 0)"
        checks["Divergences"] = f"{found.divergences} (should be 0)"
        line = f" Converged: R-hat {found.max_rhat:.3f}, {found.min_ess:,.0f} effective draws, no divergences."
        if found.weight_share < 1:
            checks["Draws left effective by updates"] = f"{found.weight_share:.0%}"
            line += " No refit is due yet."
        line *= not fit.warnings
    if fit.evidence and fit.evidence.charge:
        checks["Complexity penalty in the log evidence (approximate)"] = f"{fit.evidence.charge:,.1f}"
    checks |= fit._posterior.diagnostics() | {"Inference time": f"{fit.seconds:.2f} s", "Seed": str(fit.seed)}
    return line, checks


def of_run(fit: Fit, name: str, level: float, filtered: bool, every: int = 1, checked: bool = True) -> Digest:
    digest = _of_fit(fit, name, level, filtered or not fit.model.smooths)
    if isinstance(fit._posterior, InterventionPosterior):
        return with_effects(digest, Counterfactual(fit), level, checked)
    digest = _with_data(digest, fit.panel) if checked else digest
    digest = _with_checks(replace(digest, atlas=partial(atlas.of_fit, fit, level)), fit, trust.checks_of(fit, checked))
    if fit._is_judged:
        digest = _with_verdict(digest, fit, level)
    if isinstance(fit._posterior, HasComponents) and fit._posterior.family.is_count:
        digest = _with_components(digest, fit, level)
    if isinstance(fit._posterior, LearnsNetwork):
        return _with_network(digest, LearnedNetwork(fit, filtered=filtered), every)
    if isinstance(fit._posterior, HasParents):
        return _with_structure(digest, Structure(fit), level)
    return digest


def _with_checks(digest: Digest, fit: Fit, checks: Checks | str) -> Digest:
    digest = replace(digest, trust=trust.of_result(trust.answer_of(fit), checks, digest.warnings))
    if isinstance(checks, str):
        return digest
    table = checks.summary()
    outcomes = {f"Check of {name}": _outcome(row) for name, row in table.iterrows()}
    return replace(
        digest,
        figures=digest.figures | {"One-step residuals": Plot(checks.plot, "residuals")},
        files=digest.files | {"residuals": plots.residuals_by_time(checks.pit)},
        checks=digest.checks | outcomes,
        facts=digest.facts | {"checks_passed": checks.passed, "failed_checks": list(table.index[~table["passed"]])},
    )


def _outcome(row: pd.Series) -> str:
    if not row["passed"]:
        return "FAILED: see above."
    if np.isnan(row["p_value"]):
        return f"Passed. {row['finding']}"
    reason = "too small to matter" if row["p_value"] < SIGNIFICANCE else f"within chance (p = {row['p_value']:.2g})"
    return f"Passed, as {reason}. {row['finding']}"


def _with_verdict(digest: Digest, fit: Fit, level: float) -> Digest:
    """The verdict's table leads. Where it is of this very fit, the fit's uncorrected rows would only contradict it."""
    judged = fit.verdict(level=level)
    files = {"verdict": judged.reset_index(), "robustness": fit.robustness(level=level).reset_index()}
    digest = replace(digest, files=digest.files | files, facts=digest.facts | {"verdict": judged.to_dict("index")})
    if trust.answer_of(fit) not in (Answer.VERDICT, Answer.OTHER_VERDICT):
        return digest
    cells = judged[["spillover", "transmission"]].join(judged[["mean", "lower", "upper"]].map("{:.2g}".format))
    cells["P(changed)"] = judged["changed"].map(chance, na_action="ignore").fillna("")
    caption = f"The adjusted spillover, averaged over time, with its {level:.0%} interval."
    own = digest.table
    if fit._is_its_own_verdict:
        others = own.cells[~own.cells["parameter"].isin(judged.index)]
        own = Table(others, f"{own.caption} The spillover is in the table above.")
    is_fragile = ((judged["spillover"] != "unclear") & ~judged["robust"]).any()
    if is_fragile and digest.trust.standing is not Standing.UNRELIABLE:
        sentence = "Do not publish the sign: it depends on the specification."
        digest = replace(digest, trust=digest.trust._replace(standing=Standing.QUALIFIED, sentence=sentence))
    return replace(
        digest,
        n_answers=max(int((judged["spillover"] != "unclear").sum()), 1),
        caveats=verdicts.reservations(fit._verdict, level),
        table=Table(cells.reset_index(), caption, "verdict"),
        parameters=own,
    )


def _on_shares(components: pd.DataFrame, variable: str, level: float) -> str:
    meanings = {"endemic": "are endemic", "own": "come from the node's own past", "network": "from its neighbours"}
    shares = [
        f"{row['share']:.0%} ({row['share_lower']:.0%} to {row['share_upper']:.0%}) "
        + meanings.get(str(name), f"from its neighbours in '{name}'")
        for name, row in components.set_index("component").iterrows()
    ]
    return (
        f"Of the fitted {variable or 'counts'}, {', '.join(shares[:-1])} and {shares[-1]}, with {level:.0%} intervals."
    )


def _with_components(digest: Digest, fit: Fit, level: float) -> Digest:
    if fit.panel.values.size > MOST_CHECKED or fit._posterior.has_extra_term:
        return digest
    total = fit.components(level=level)
    files = {f"components_by_{by}": fit.components(by, level=level).reset_index() for by in ("node", "time")}
    # An attribution is too much a convention to stand among the findings.
    is_exact = not total.attrs["notes"]
    findings = [_on_shares(rows, name, level) for name, rows in by_variable(total.reset_index()).items()]
    return replace(
        digest,
        findings=[*digest.findings, *findings] if is_exact else digest.findings,
        figures=digest.figures
        | {"Endemic and epidemic components": Plot(fit.plot_components, "components_by_time", unit_of(fit.panel))},
        notes=digest.notes + total.attrs["notes"],
        files=digest.files | {"components": total.reset_index()} | files,
    )


def _with_network(digest: Digest, network: LearnedNetwork, every: int) -> Digest:
    files = {"weights": network.weights(every=every), "communities": network.communities(every=every)}
    files |= {"influence": network.influence(every=every), "learned_edges": network.edges()}
    files |= {"discoveries": network._discoveries(), "edge_changes": network.changes(), "links": network.links()}
    files["frobenius_norm"] = network.frobenius_norm().rename_axis("time").reset_index()
    last = files["influence"][-len(network.fit.panel.nodes) :]
    figures: Figures = {
        "The network over time": Plot(network.plot, "weights"),
        "Communities": Plot(partial(analysis_plots.communities, files["communities"]), "communities"),
        **(
            {"Overall strength": Plot(lambda: analysis_plots.rho(network.rho()), "rho")}
            if "rho" in digest.files
            else {}
        ),
        "Edges over time": Plot(network.plot_edges, "weights", "weight"),
        "Each node's summed weights, at the last time step": Plot(partial(analysis_plots.influence, last), "influence"),
    }
    notes, findings, panel = list(digest.notes), list(digest.findings), network.fit.panel
    if "known" in files["links"]:
        findings.insert(1, network._overlap().finding(len(files["links"]), files["links"]["known"].sum()))
        if panel.places or len(panel.nodes) <= MOST_DRAWN:
            figures = {"The learned network beside the known one": Plot(network.plot_map, "links")} | figures
    if (files["learned_edges"]["weight"] <= 0).all():
        notes.append("No positive edge is selected, so the communities are mere noise.")
    facts = digest.facts | {"every": every}
    figures, files = figures | digest.figures, digest.files | files
    of_placebos = placebos.messages_among(notes)
    digest = replace(digest, n_answers=1 + ("known" in files["links"]), caveats=[*of_placebos, _ONLY_PREDICTIVE])
    if len(likeliest := files["links"].head(_LISTED_LINKS)):
        cells = (
            likeliest[["source", "target"]].map(panel._titles).assign(probability=likeliest["probability"].map(chance))
        )
        digest = replace(digest, table=Table(cells, "The likeliest links.", "links"), parameters=digest.table)
    return replace(digest, findings=findings, figures=figures, facts=facts, files=files, notes=notes)


def _with_structure(digest: Digest, structure: Structure, level: float) -> Digest:
    factors, sets = structure.factors(level=level), structure.parental_sets()
    files = digest.files | {"factors": factors, "parents": structure.edges()}
    digest = _with_spectrum(replace(digest, files=files), structure)
    if not sets:
        return digest
    count = structure.factor_count()
    figures: Figures = {"Who moves with whom, at the last time step": Plot(structure.plot, "parents")}
    if len(factors):
        figures["Factors"] = Plot(partial(analysis_plots.factors, factors, level), "factors")
    return replace(
        digest,
        findings=[
            *digest.findings,
            f"The graph implies {counted(count, 'factor')} in {counted(len(sets), 'common parental set')}.",
        ],
        figures=figures | digest.figures,
        notes=digest.notes + structure.notes,
        facts=digest.facts | {"factors": count, "parental_sets": sets},
    )


def _with_spectrum(digest: Digest, structure: Structure) -> Digest:
    """Gamma's eigenvalues and the factors' covariances, at the last time step."""
    if len(structure.fit.panel.nodes) > _MOST_DENSE:
        note = f"Eigenvalues and the factors' covariances are left out past {_MOST_DENSE} series. Structure gives them."
        return replace(digest, notes=[*digest.notes, note])
    eigenvalues = structure.eigenvalues()
    files = {
        "eigenvalues": eigenvalues,
        "factor_covariance": _by_factor(structure.factor_covariance(), "other_factor"),
        "factor_noise_covariance": _by_factor(structure.factor_covariance(with_noise=True), "node"),
    }
    radius = eigenvalues["modulus"].max()
    findings = list(digest.findings)
    if radius > 0:
        findings.append(
            f"At the end the parental matrix has a spectral radius of {radius:.3g}, so spillover "
            f"{'decays' if radius < 1 else 'does not decay'} from one generation of parents to the next."
        )
    facts = digest.facts | {"parental_radius": radius}
    return replace(digest, findings=findings, facts=facts, files=digest.files | files)


def _by_factor(covariance: pd.DataFrame, other: str) -> pd.DataFrame:
    pairs = pd.MultiIndex.from_product(covariance.axes, names=["factor", other])
    return pd.DataFrame({"covariance": covariance.to_numpy().ravel()}, pairs).reset_index()


def _figures(fit: Fit, tables: dict[str, pd.DataFrame], level: float, filtered: bool) -> Figures:
    """One for each table that has a picture."""
    given, unit = "the data up to each time" if filtered else "all the data", unit_of(fit.panel)
    pictures: dict[str, tuple[str, Callable, str]] = {
        "coefficients": (f"Coefficients over time, given {given}", partial(plots.paths, level=level), "coefficient"),
        "rates": (
            f"Expected values without the noise, given {given}",
            lambda table: plots.spread(plots.over_nodes(table.pivot(index="time", columns="node", values="mean"))),
            f"{unit}, per unit of any exposure",
        ),
        "breaks": (f"Breaks, given {given}", plots.breaks, "probability"),
        "pool": ("The pool's weights", plots.pool, "weight"),
        "edge_coefficients": (
            "The edges' coefficients",
            lambda table: plots.paths(table.rename(columns={"edge_term": "coefficient"}), level),
            "log odds",
        ),
    }
    return {
        heading: Plot(partial(draw, tables[name]), name, own_unit)
        for name, (heading, draw, own_unit) in pictures.items()
        if name in tables
    }


def _with_data(digest: Digest, panel: Panel) -> Digest:
    frame, blocks = panel.to_frame(), panel._variables.named_blocks(len(panel.nodes))
    tables = {name: plots.over_nodes(frame.iloc[:, block]) for name, block in blocks.items()}
    figures = {
        f"The data: {name}" if name else "The data": Plot(partial(plots.spread, rows), "data_summary", unit_of(panel))
        for name, rows in tables.items()
    }
    files = {"data_summary": panel._variables.joined(list(tables.values()))}
    return replace(digest, figures=digest.figures | figures, files=digest.files | files)


def _of_fit(fit: Fit, name: str, level: float, filtered: bool) -> Digest:
    summary = fit.summary(level=level)
    files = fit.tables(level=level, filtered=filtered)
    line, checks = _diagnostics(fit)
    if getattr(fit.model, "totals", None):
        files["missing"] = fit.missing(level=level)
    facts = {
        "name": name,
        "model": type(fit.model).__name__,
        "options": fit.model.options(),
        "method": fit.method,
        "seed": fit.seed,
        "nodes": len(fit.panel._sites),
        **({"variables": fit.panel.variables} if fit.panel.variables else {}),
        "rows": len(fit.times),
        "last_time": fit.times.astype(str)[-1],
        "screening": fit.panel.screen().to_dict("records"),
        "missing_cells": int(np.isnan(fit.panel.original).sum()),
        "log_evidence": fit.log_evidence,
        "log_evidence_se": fit.evidence and fit.evidence.se,
        "log_evidence_method": fit.evidence and fit.evidence.method,
        "seconds": fit.seconds,
        **({**asdict(fit.diagnostics), "refit_due": fit.diagnostics.refit_due} if fit.diagnostics else {}),
        "level": level,
        "filtered": filtered,
        "parameters": summary.to_dict("index"),
    }
    cells = as_text(summary.drop(columns=_UNSHOWN, errors="ignore").rename(columns=_HEADINGS))
    caption = f"The parameters in {facts['last_time']}, the last time step, with {level:.0%} intervals."
    warnings = trust.ranked_warnings(fit)
    return Digest(
        title=name,
        subtitle=f"{_extent(fit)}.",
        findings=fit.findings(level=level),
        n_answers=_LEADING,
        trust=trust.of_warnings(warnings, "", Standing.UNTESTED),
        warnings=warnings,
        table=Table(cells, caption),
        figures=_figures(fit, files, level, filtered),
        method=f"The model: {fit.model.describe()}, by {_engine(fit)}.{line}",
        screening=fit.panel.screen(),
        notes=list(fit.notes),
        facts=facts,
        files=files,
        checks=checks,
        titles=fit.panel._titles,
    )
