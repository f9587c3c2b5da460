"""`Model`: what the user chose for the response, checked before any data are read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cnngp_jax._data.formulas.parsing import (
    Side,
    group_terms,
    parse_covariates,
    parse_formula,
    right_side,
)
from cnngp_jax._model.families import FAMILIES
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.terms import CALLS
from cnngp_jax._runtime.types import as_tuple, require_choice, require_count


class Model(NamedTuple):
    formula: str
    family: Likelihood  # under a hurdle, of the values above zero
    varying: tuple[str, ...]
    trials: str | int | None  # a column, an expression or a number
    offset: str | None
    hurdle: bool | str = False
    noise: str | None = None
    noise_sd: str | None = None
    nonstationary: bool = False
    time: str | None = None
    trend: str | None = None

    @classmethod
    def of(
        cls,
        formula: str,
        family: str | None,
        varying: Sequence[str] | str,
        trials: str | int | None,
        offset: str | None,
        hurdle: bool | str = False,
        noise: str | None = None,
        noise_sd: str | None = None,
        nonstationary: bool = False,
        time: str | None = None,
        trend: str | None = None,
    ) -> "Model":
        """From the arguments of `fit`."""
        chosen = Likelihood.named("gaussian" if family is None else family)
        if trials is not None and not isinstance(trials, str):
            trials = require_count("trials", trials, 1)
        if trials is not None and not chosen.has_trials:
            takers = [name for name in FAMILIES if Likelihood.named(name).has_trials]
            raise ValueError(f"trials applies only to family={' or '.join(map(repr, takers))}.")
        if not isinstance(offset, str | None):
            raise TypeError("offset must name a column, or be an expression such as 'log(area)'.")
        if not isinstance(nonstationary, bool | np.bool_):
            raise TypeError(f"nonstationary must be True or False, not {nonstationary!r}.")
        if not isinstance(time, str | None):
            raise TypeError(f"time must name a column, not be {type(time).__name__}.")
        if trend is not None:
            require_choice("trend", trend, ["least_squares"])
        hurdle = (
            bool(hurdle)
            if isinstance(hurdle, bool | np.bool_ | None)
            else _formula("hurdle", hurdle)
        )
        parse_formula(formula, CALLS)
        return cls(
            formula,
            chosen.positive_part() if hurdle else chosen,
            *(tuple(dict.fromkeys(as_tuple(varying))), trials, offset, hurdle),
            *(_noise(noise, chosen), _noise_sd(noise_sd, chosen), bool(nonstationary), time),
            trend,
        )

    @property
    def sides(self) -> tuple[Side, Side]:
        """The responses', and that of the covariates whose coefficients are beta."""
        return parse_formula(self.formula, CALLS)

    @property
    def formulas(self) -> list[str]:
        """Whose columns a fit keeps: its own, and any that presence has."""
        return [self.formula, *[f"y {self.hurdle}"] * isinstance(self.hurdle, str)]

    def arguments(self) -> dict[str, object]:
        """The inverse of `of`, for a file."""
        return self._asdict() | {"family": self.family.name}


def _formula(argument: str, text: str) -> str:
    parse_covariates(argument, text, CALLS)
    return f"~ {right_side(text)}"


def _noise(text: str | None, family: Likelihood) -> str | None:
    if text is None:
        return None
    if family.noise_parameter is None:
        raise ValueError(
            f"noise with family={family.name!r} has no meaning, as the mean fixes its variance. "
            "For counts with a dispersion, use family='negative_binomial'."
        )
    terms = list(map(str, parse_covariates("noise", text).formula))
    if "1" not in terms or group_terms(f"y {_formula('noise', text)}"):
        raise ValueError(f"noise must keep its intercept, and can have no groups, unlike {text!r}.")
    return _formula("noise", text) if len(terms) > 1 else None


def _noise_sd(name: str | None, family: Likelihood) -> str | None:
    if not isinstance(name, str | None):
        raise TypeError(f"noise_sd must name a column, not be {type(name).__name__}.")
    if name is not None and family.noise_parameter != "tau_sq":
        raise ValueError(
            f"noise_sd with family={family.name!r} has no meaning, as its noise is not added to "
            "the response. Use noise='~ log(column)' instead."
        )
    return name
