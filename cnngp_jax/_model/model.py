"""`Model`: what the user chose for the response, checked before any data are read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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
from cnngp_jax._model.families.relinked import with_link
from cnngp_jax._model.terms import CALLS
from cnngp_jax._runtime.types import Floats, as_tuple, require_choice, require_count


class Model(NamedTuple):
    formula: str
    family: Likelihood  # under a hurdle, of the values above zero
    varying: tuple[str, ...] = ()
    trials: str | int | None = None  # a column, an expression or a number
    offset: str | None = None
    hurdle: bool | str = False
    noise: str | None = None
    noise_sd: str | None = None
    nonstationary: bool = False
    time: str | None = None
    trend: str | None = None
    link: str | None = None
    below: str | None = None
    above: str | None = None
    weights: str | None = None
    factors: int | None = None
    noise_trend: bool = True  # under `nonstationary`; fits of format 2 had none

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Model":
        """From those of `fit`."""
        given = cls(**{name: arguments[name] for name in cls._fields if name in arguments})
        family, trials, hurdle = arguments["family"], given.trials, given.hurdle
        if not isinstance(family, Likelihood):
            family = Likelihood.named("gaussian" if family is None else family)
        if trials is not None and not isinstance(trials, str):
            trials = require_count("trials", trials, 1)
        if trials is not None and not family.has_trials:
            takers = [name for name in FAMILIES if Likelihood.named(name).has_trials]
            raise ValueError(f"trials applies only to family={' or '.join(map(repr, takers))}.")
        if not isinstance(given.offset, str | None):
            raise TypeError("offset must name a column, or be an expression such as 'log(area)'.")
        if not isinstance(given.nonstationary, bool | np.bool_):
            raise TypeError(f"nonstationary must be True or False, not {given.nonstationary!r}.")
        for name in ("time", "noise_sd", "below", "above", "weights"):
            if not isinstance(value := getattr(given, name), str | None):
                raise TypeError(f"{name} must name a column, not be {type(value).__name__}.")
        if given.trend is not None:
            require_choice("trend", given.trend, ["least_squares"])
        plain = isinstance(hurdle, bool | np.bool_ | None)
        hurdle = bool(hurdle) if plain else _formula("hurdle", arguments["hurdle"])
        count, factors = len(parse_formula(given.formula, CALLS)[0].formula), given.factors
        if factors is not None and (factors := require_count("factors", factors, 1)) >= count:
            raise ValueError(
                f"factors must be fewer than the responses, of which there are {count}."
            )
        if factors and given.nonstationary:
            raise ValueError(
                "nonstationary with factors is not supported, because no response has a process "
                "of its own; leave one of them out."
            )
        family = with_link(family.positive_part() if hurdle else family, given.link)
        if given.noise_sd is not None and not family.has_added_noise:
            raise ValueError(
                f"noise_sd with family={family.name!r} has no meaning, as its noise is not added "
                "to the linear predictor. Use noise='~ log(column)' instead."
            )
        return given._replace(
            family=family,
            varying=tuple(dict.fromkeys(as_tuple(given.varying))),
            trials=trials,
            factors=factors,
            hurdle=hurdle,
            noise=_noise(given.noise, family),
            nonstationary=bool(given.nonstationary),
        )

    def fitted_to(self, responses: Floats) -> "Model":
        return self._replace(family=self.family.fitted_to(responses[np.isfinite(responses)]))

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
        return self._asdict() | {"family": self.family.identity}


def _formula(argument: str, text: str) -> str:
    parse_covariates(argument, text, CALLS)
    return f"~ {right_side(text)}"


def _noise(text: str | None, family: Likelihood) -> str | None:
    if text is None:
        return None
    if family.noise_parameter is None:
        raise ValueError(
            f"noise with family={family.name!r} has no meaning, as the mean fixes its variance. "
            "For counts with a dispersion, use family='negative_binomial' or 'beta_binomial'."
        )
    terms = list(map(str, parse_covariates("noise", text).formula))
    if "1" not in terms or group_terms(f"y {_formula('noise', text)}"):
        raise ValueError(f"noise must keep its intercept, and can have no groups, unlike {text!r}.")
    return _formula("noise", text) if len(terms) > 1 else None
