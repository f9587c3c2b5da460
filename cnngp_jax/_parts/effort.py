"""Effort under a hurdle, whose expected value must be in proportion to it (Thorson 2018).

Presence has the chance 1 - exp(-effort * rate). The other part describes the values above zero at
the survey's usual effort. At any other they stretch by whatever keeps the product in proportion.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cnngp_jax._infer.drawn import Drawn
from cnngp_jax._infer.record import FitRecord
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.families.links import LOG
from cnngp_jax._model.families.marginals import Marginals, NormalMarginals
from cnngp_jax._model.families.quadrature import even_nodes
from cnngp_jax._model.families.support import HostGiven
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.rows import SHIFT
from cnngp_jax._parts.hurdle_law import HurdleMarginals, OfHurdle
from cnngp_jax._predict.predictive import Normals, OfPredictor
from cnngp_jax._predict.predictor import Part
from cnngp_jax._runtime.types import Floats

_DRAWS = 32  # of the rate, which only set how the values depend on small changes of effort
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


def log_unit(positive: Observations) -> float | None:
    """The natural logarithm of the factor that one unit of eta stands for, if it is a factor."""
    family, transforms = (
        positive.model.family,
        set(map(positive.transform, range(len(positive.suffixes)))),
    )
    if family.link == LOG and transforms == {None}:
        return 1.0
    own = transforms.pop()
    plain = family.quadratic and not transforms and own and not own.shift
    return float(np.log(own.base)) if plain and own and own.base else None


class Effort(NamedTuple):
    """Efforts and rates are natural logarithms."""

    usual: float
    unit: float  # see `log_unit`
    family: Likelihood  # of the values above zero, on their own scale

    @classmethod
    def of(cls, positive: Observations, presence: Observations, response: int) -> "Effort":
        usual = float(presence.known.offset.mean())
        return cls(usual, log_unit(positive) or 1.0, positive.own_law(response)[1])

    def stretch(self, effort: Floats, rate: Floats) -> Floats:
        return _groups(rate + effort) / _groups(rate + self.usual)

    def at(
        self, effort: Floats, rate: Floats, eta: Floats, given: HostGiven
    ) -> tuple[Floats, Floats]:
        """The chance of presence, and the other part's eta with its offset.

        A count cannot shrink below one, so there the chance falls further instead.
        """
        start, family = eta + self.usual / self.unit, self.family
        wanted = family.signal(start, given) * self.stretch(effort, rate)
        least = start + np.minimum(effort - self.usual, 0) / self.unit
        moved = np.maximum(family.eta_of(wanted, given), least)
        return _chance(rate + effort) * np.minimum(wanted / family.signal(moved, given), 1), moved


def _chance(expected: Floats) -> Floats:
    return -np.expm1(-np.exp(np.clip(expected, -100, 100)))


def _groups(expected: Floats) -> Floats:
    """The mean of a Poisson count that is above zero."""
    return np.exp(np.clip(expected, -100, 100)) / _chance(expected)


def with_effort(positive: Observations, presence: FitRecord) -> Observations:
    """Each value's offset becomes that of the usual effort, plus its stretch at the fitted rate."""
    shifts, whole = np.zeros(positive.responses.shape), presence.observations
    for g, plain in enumerate(positive.plain_regressions):
        effort, (y, _, known) = Effort.of(positive, whole, g), positive.sample(g)
        rows = whole.responses.iloc[:, g].to_numpy() > 0
        drawn = Drawn(presence, presence.posterior.choose(_DRAWS), g)
        rate = np.sum([part[rows] for _, part in drawn.parts_in_rows(presence)], axis=0)
        own, family = whole.known.offset[rows, None], effort.family
        given = known.columns | {name: np.asarray(x) for name, x in plain.parameters.items()}
        there, usual = (
            np.exp(np.log(_groups(rate + each)).mean(axis=1)) for each in (own, effort.usual)
        )
        # Only for counts does it matter how large a group is.
        size = max(1, np.abs(family.reported(y)).sum() / there.sum())
        change = family.eta_of(size * there, given) - family.eta_of(size * usual, given)
        most = (own[:, 0] - effort.usual) / effort.unit
        change = np.clip(change, np.minimum(most, 0), np.maximum(most, 0))
        shifts[positive.responses.iloc[:, g].notna(), g] = change - most
    return replace(positive, marks=positive.marks | {SHIFT: shifts})


class OfEffort(OfHurdle):
    """A hurdle's law where its parts are tied by effort. With `positive_only`, given presence."""

    def __init__(self, effort: Effort, positive_only: bool, *given: Any) -> None:
        self._effort, self._positive_only = effort, positive_only
        super().__init__(*given)

    def _mixed(self, of: Callable[[OfPredictor], Normals]) -> Marginals:
        """eta given presence is taken as normal, and placed so that the mean is exact."""
        rate, own, family = of(self._presence), of(self._positive), self._effort.family
        sums, effort = np.zeros((4, len(own.mean))), self._presence.rows.known.offset
        etas, weights = own.mean + _NODES[:, None] * own.sd, _WEIGHTS[:, None] / _WEIGHTS.sum()
        for node, weight in zip(
            *even_nodes(np.asarray(np.nanmax(rate.sd, initial=0)), 0), strict=True
        ):
            chance, eta = self._effort.at(effort, rate.mean + node * rate.sd, etas, own.given)
            terms = [
                1 + 0 * eta,
                eta - own.mean,
                (eta - own.mean) ** 2,
                family.signal(eta, own.given),
            ]
            sums += weight * np.sum(weights * chance * terms, axis=1)
        shift, square, wanted = sums[1:] / sums[0]
        mean, sd = own.mean + shift, np.sqrt(np.maximum(square - shift**2, 1e-12))
        for _ in range(3):
            found = np.sum(weights * family.signal(mean + _NODES[:, None] * sd, own.given), axis=0)
            mean = mean + family.eta_of(wanted, own.given) - family.eta_of(found, own.given)
        positive = family.marginals(mean, sd, own.given)
        return positive if self._positive_only else HurdleMarginals(sums[0], positive)

    def _factors(self) -> tuple[NormalMarginals, NormalMarginals, Floats]:
        rate, own, (usual, unit, _) = self._presence.normals, self._positive.normals, self._effort
        chance = self._presence.estimand.family.signal_marginals(rate.mean + usual, rate.sd, {})
        factor = np.exp(self._presence.rows.known.offset - usual)
        return chance, NormalMarginals(own.mean + usual / unit, own.sd), factor

    def draws(self) -> Iterator[Part]:
        rates = np.full((len(self.rows.index), len(self.source)), np.nan, np.float32)
        for rows, draws, _ in self._presence.predictor_draws():
            rates[rows] = draws
        (usual, unit, family), rng = self._effort, self._positive.generator()
        for rows, eta, given in self._positive.predictor_draws():
            effort, rate = self._presence.rows.known.offset[rows, None], rates[rows].astype(float)
            known, rate = np.isfinite(rate[:, 0]), np.nan_to_num(rate)
            if self.estimand.noisy:
                chance, eta = self._effort.at(effort, rate, eta, given)
                present = self._positive_only | (rng.random(eta.shape) < chance)
                values = present * family.simulate(rng, eta, given)
            else:
                values = _chance(rate + usual) * family.signal(eta + usual / unit, given)
                values *= np.exp(effort - usual)
            yield rows[known], values[known]
