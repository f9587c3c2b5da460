"""The likelihood of rows that have weights, or whose value is only a limit of the true one.

It serves fitting. Predictions follow the family itself, and so are of true values.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._model.families.base import Given, Likelihood
from cnngp_jax._model.families.marginals import Marginals
from cnngp_jax._model.families.support import SIDE, WEIGHT, HostGiven, Support
from cnngp_jax._model.families.wrapped import Wrapped
from cnngp_jax._runtime.types import Array, Floats

# One less a CDF has no digits left below this chance. It is added, so that the tail stays smooth.
_LEAST_CHANCE = 1e-11
_STEP = 2e-3  # of eta, in its units


@dataclass(frozen=True)
class Observed(Wrapped):
    @property
    def additive(self) -> bool:
        return self.inner.additive

    @property
    def tau_is_of_eta(self) -> bool:
        return self.inner.tau_is_of_eta

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        density = self.inner.log_density(y, eta, given)
        if SIDE in given:
            tail = self.inner.log_tail(y, eta, given, given[SIDE])
            tail = _log_tail(self.inner, y, eta, dict(given)) if tail is None else tail
            density = jnp.where(given[SIDE] == 0, density, tail)
        return given.get(WEIGHT, 1) * density

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        return self.inner.moments(eta, given)

    def widest_smoothing(self, given: Given) -> Array | float:
        return self.inner.widest_smoothing(given)

    def log_constant(self, y: Floats, given: HostGiven) -> Floats:
        return given.get(WEIGHT, 1) * np.where(
            given.get(SIDE, 0), 0, super().log_constant(y, given)
        )

    def slope_and_curvature(
        self, y: Floats, eta: Floats, given: HostGiven
    ) -> tuple[Floats, Floats]:
        found = given.get(WEIGHT, 1) * np.array(self.inner.slope_and_curvature(y, eta, given))
        if SIDE in given:
            slope, bend = self.derivatives(y, eta, given)
            found = np.where(given[SIDE], [slope, np.maximum(-bend, 0)], found)
        return found[0], found[1]

    def least_curvature(self, y: Floats, eta: Floats, sd: Floats, slope: Floats) -> Floats | float:
        """A limit says nothing of how far its row's value is."""
        return 0.0

    def doubt_of_noise(self, y: Floats, trend: Floats, noise_variance: float) -> str | None:
        return None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_tail(family: Likelihood, y: Array, eta: Array, given: Given) -> Array:
    above = given[SIDE] > 0
    chance = family.chance(y - above * family.support.whole, eta, given)
    return jnp.log(jnp.where(above, 1 - chance, chance) + _LEAST_CHANCE)


@_log_tail.defjvp
def _by_differences(
    family: Likelihood, at: tuple[Array, Array, Given], changes: tuple[Array, Array, Given]
) -> tuple[Array, Array]:
    """JAX cannot differentiate most CDFs. A gradient only steers a move, so eta's will do."""
    y, eta, given = at
    unit = jnp.sqrt(given.get("tau_sq", family.moments(eta, given)[1])) if family.additive else 1.0
    step = jax.lax.stop_gradient(_STEP * jnp.where(jnp.isfinite(unit), unit, 1))
    low, high = (_log_tail(family, y, eta + each, given) for each in (-step, step))
    return _log_tail(family, y, eta, given), (high - low) / (2 * step) * changes[1]


def log_chances(
    marginals: Marginals, support: Support, y: Floats, reported: Floats, side: Floats
) -> Floats:
    """Each row's log density, or the log chance of lying beyond its limit."""
    terms = marginals.log_density(y)
    if (rows := np.flatnonzero(side)).size:
        law = marginals.at(rows)
        ends = support.levels(lambda at: 1 - law.exceedance(at), reported[rows], {SIDE: side[rows]})
        terms[rows] = np.log(np.maximum(ends[1] - ends[0], 1e-16))
    return terms


def levels_in(marginals: Marginals, support: Support, reported: Floats, side: Floats) -> Floats:
    """The probability integral transform, at random beyond any limit."""
    if not side.any():
        return marginals.pit(reported)
    return support.random_level(lambda at: 1 - marginals.exceedance(at), reported, {SIDE: side})
