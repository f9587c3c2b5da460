"""Successes out of a known number of trials, under the logit link."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaln, expit, logit

from cnngp_jax._families.base import HostParameters, Parameters, Sample
from cnngp_jax._families.shared.count_integrals import Odds, over_normal
from cnngp_jax._families.shared.count_marginals import CountMarginals, LogisticMarginals
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.logistic import LogisticFamily
from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._random.polya_gamma import series_polya_gamma, unit_polya_gamma
from cnngp_jax._types import Array, Bools, Floats, Ints

# Up to this many trials, a Polya-Gamma variable is drawn exactly, as a sum.
_FEW_TRIALS = 4


@dataclass(frozen=True)
class Binomial(LogisticFamily):
    name, has_trials = "binomial", True

    def outside_support(self, y: Floats, exposure: Exposure) -> tuple[Bools, str]:
        outside = (y < 0) | (y > exposure.trials) | (y % 1 != 0)
        return outside, "a whole number from 0 to its trials (by default 1)"

    def require_estimable(self, name: str, sample: Sample, coefficients: list[str]) -> None:
        if np.array_equal(sample.y, sample.exposure.trials):
            raise ValueError(f"Every trial of {name!r} succeeded, so there is nothing to model.")

    def positive_part(self) -> Self:
        raise ValueError(
            "hurdle with family='binomial' is not supported: the binomial is itself the model of "
            "presence. Give the family of the values above zero, or leave hurdle out."
        )

    def working_response(self, y: Floats, exposure: Exposure) -> Floats:
        return logit((y + 0.25) / (exposure.trials + 0.5)) - exposure.offset

    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        return *self.slope_and_curvature(sample.y, predictor, sample.exposure, {}), {}

    def ends_and_average(self, sample: Sample) -> tuple[Ints, float]:
        y, _, (trials, offset) = sample
        return 1 * (y == trials) - (y == 0), logit(y.sum() / trials.sum()) - offset.mean()

    def total_and_shift(
        self, y: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> tuple[Array, Array]:
        return exposure.trials, exposure.offset

    def odds(self, y: Floats, exposure: Exposure, parameters: HostParameters) -> Odds:
        return _odds(y, exposure.trials)

    def plan_augmentation(self, exposure: Exposure) -> tuple[Array, ...]:
        """Which rows have a first trial, a second and so on, if they have few; and the others."""
        few = np.where(exposure.trials <= _FEW_TRIALS, exposure.trials, 0)
        return np.arange(few.max())[:, None] < few, np.flatnonzero(exposure.trials > few)

    def polya_gamma(self, key: Array, total: Array, odds: Array, plan: tuple[Array, ...]) -> Array:
        (few_key, many_key), (single_trials, many) = jax.random.split(key), plan
        singles = unit_polya_gamma(few_key, jnp.broadcast_to(odds, single_trials.shape))
        precision = jnp.sum(single_trials * singles, axis=0)
        if not many.size:
            return precision
        return precision.at[many].set(series_polya_gamma(many_key, total[many], odds[many]))

    @property
    def link(self) -> Link:
        return Link(logit, expit)

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> CountMarginals:
        return BinomialMarginals(mean + exposure.offset, np.sqrt(variance), exposure.trials)

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        chance = self.signal(predictor, exposure)
        return rng.binomial(exposure.trials.astype(int), chance).astype(np.float64)


@dataclass(frozen=True)
class BinomialMarginals(LogisticMarginals):
    trials: Floats

    @property
    def most(self) -> Floats:
        return self.trials

    def odds(self, counts: Floats) -> Odds:
        return _odds(counts, self.trials)

    def moments(self) -> tuple[Floats, Floats]:
        chance, square = self._mean_chance(1), self._mean_chance(2)
        variance = self.trials * (chance - square) + self.trials**2 * (square - chance**2)
        return self.trials * chance, np.sqrt(np.maximum(variance, 0))

    def losses(self, observed: Floats) -> dict[str, Floats]:
        chance, share = self._mean_chance(1), observed / self.trials
        brier = share * (1 - chance) ** 2 + (1 - share) * chance**2
        return super().losses(observed) | {"brier": brier}

    def _mean_chance(self, power: int) -> Floats:
        return self.by_rows(
            lambda some, _: over_normal(lambda t: expit(t) ** power, some.location, some.scale)
        )


def _odds(counts: Floats, trials: Floats) -> Odds:
    with np.errstate(all="ignore"):
        ways = -np.log1p(trials) - betaln(counts + 1, trials - counts + 1)
    return Odds(counts, trials - counts, np.zeros_like(ways), ways)
