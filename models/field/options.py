"""The options of a `DynamicField`, what it refuses, and what it selects automatically."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from spillover.data.errors import InputError, refuse_any, require_choice, require_whole, require_within
from spillover.data.panel import Panel
from spillover.models.core.model import Model
from spillover.models.options import as_tuple, frozen
from spillover.models.parts.families import FAMILIES, Family
from spillover.models.parts.priors import Prior, is_positive, priors_as_json, priors_from_json
from spillover.models.selection import seasons
from spillover.models.selection.family import family_of
from spillover.models.selection.specification_tests import Survey

_MOST_NODES = 1500  # the filter's time grows with their cube
_MOST_STORED = 10**8  # time steps x squared nodes, of which the smoother keeps five arrays: 2 GB
_MOST_HARMONICS = 50  # each is two more entries of the state
_FEWEST_STEPS = 5  # with fewer, a node's baseline and its field can hardly be told apart


@dataclass(frozen=True, kw_only=True, repr=False)
class FieldOptions(Model):
    diffusion: bool = False
    family: str | None = None
    season: float | None = None
    harmonics: int | None = None
    covariates: Sequence[str] | None = None
    offset: str | None = None
    field_network: str | None = None
    prior_sd: float | None = None
    priors: Mapping[str, Prior | float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.diffusion, bool | np.bool_):
            raise InputError(f"diffusion is True or False, not {self.diffusion!r}. To fix its value, use `priors`.")
        if not isinstance(self.priors, Mapping):
            raise InputError("priors maps each hyperparameter's name to a Prior, or to a number that fixes it.")
        object.__setattr__(self, "priors", frozen(self.priors))
        if self.covariates is not None:
            object.__setattr__(self, "covariates", as_tuple(self.covariates))
        if self.family is not None:
            require_choice("family", self.family, FAMILIES)
        if self.harmonics is not None:
            require_whole("harmonics", self.harmonics, 1, _MOST_HARMONICS)
        for name, prior in self.priors.items():
            is_number = isinstance(prior, Real) and np.isfinite(prior) and (name == "diffusion" or is_positive(prior))
            if not (isinstance(prior, Prior) or is_number):
                raise InputError(f"The prior of {name} must be a Prior, or a positive number that fixes it.")
        if not (self.season is None or (isinstance(self.season, Real) and 0 <= float(self.season) < np.inf)):
            raise InputError(f"season must be a period in time steps, or 0 for none, not {self.season!r}.")
        harmonics = self.harmonics or 1
        refuse_any({
            f"prior_sd must be a positive number, not {self.prior_sd!r}.":
                not (self.prior_sd is None or (np.ndim(self.prior_sd) == 0 and is_positive(self.prior_sd))),
            "Harmonics belong to a season. Give its period, or drop harmonics.": harmonics > 1 and not self.season,
            f"A season of {self.season} time steps cannot carry {harmonics} harmonics: the period must be at least "
            "twice their number.": self.season and self.season < 2 * harmonics,
            f"'{self.offset}' is the offset, so it cannot also have a coefficient. Drop it from the covariates.":
                self.offset in (self.covariates or ()),
        })  # fmt: skip

    def selected_on(self, panel: Panel) -> Self:
        """With the family and the season that `adjusted` would select."""
        length, nodes = panel.values.shape
        limits = {"nodes": (nodes, _MOST_NODES), "time steps x squared nodes": (length * nodes**2, _MOST_STORED)}
        require_within("A dynamic field", limits, "Fit a part of the map or of the period, or use the adjusted model.")
        if (~np.isnan(panel.values)).any(axis=1).sum() < _FEWEST_STEPS:
            raise InputError(f"A dynamic field needs {_FEWEST_STEPS} observed time steps. Give more.")
        family = self.family or family_of(panel)
        FAMILIES[family].validate(panel)
        if self.family and self.season is not None and self.harmonics:
            return self
        survey = Survey(panel, np.log1p(panel.values) if FAMILIES[family].is_count else panel.values)
        season, harmonics = self.season, self.harmonics
        if season is None:
            season, harmonics = seasons.season_in(survey.seasonal_series(), panel)
        elif season and harmonics is None:
            harmonics = seasons.harmonics_in(survey.seasonal_series(), season)
        is_open = self.family is None and FAMILIES[family].is_continuous
        if is_open and (survey.is_too_short or not survey.errors(season or None, harmonics or 1).has_heavy_tails()):
            family = "gaussian"
        return replace(self, family=family, season=season or 0, harmonics=harmonics or 1)

    def family_on(self, panel: Panel) -> Family:
        return FAMILIES[self.family or str(self.selected_on(panel).family)]

    def options(self) -> dict[str, Any]:
        return super().options() | {"priors": priors_as_json(self.priors)}

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        return super().from_options(options | {"priors": priors_from_json(options["priors"])})
