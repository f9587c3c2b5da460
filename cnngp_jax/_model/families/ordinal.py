"""Ordered classes, such as of cover or damage: eta plus noise, cut at thresholds.

The first threshold is zero, so the intercept keeps its meaning. Each inner class has a `width`,
which keeps the thresholds in order.
"""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import expit, logit

from cnngp_jax._model.families.base import Given, Likelihood
from cnngp_jax._model.families.links import LOGIT
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.relinked import ROUTES
from cnngp_jax._model.families.support import COUNTS, HostGiven
from cnngp_jax._model.parameters import Parameter, Table, prior
from cnngp_jax._runtime.types import Array, Floats

# Each is a parameter of the joint moves, which slow down with their number.
MAX_CLASSES = 12
_WIDTH_SD = 4.0  # A class that holds 95% of the rows is within two.


@dataclass(frozen=True)
class Ordinal(Likelihood):
    classes: tuple[int, ...] = ()
    route: str | None = None
    name, support, link, signal_needs_noise = "ordinal", COUNTS, LOGIT, True

    def __post_init__(self) -> None:
        if self.classes:
            vars(self).update(support=COUNTS._replace(low=self.classes[0], high=self.classes[-1]))

    def fitted_to(self, y: Floats) -> Likelihood:
        if len(classes := np.unique(y)) > MAX_CLASSES or np.any((classes % 1 != 0) | (classes < 0)):
            raise ValueError(
                f"An ordinal response has at most {MAX_CLASSES} classes: whole numbers from 0, or "
                f"an ordered pandas categorical. This has {len(classes):,}: {classes[:5]}..."
            )
        return replace(self, classes=tuple(map(int, classes)))

    def linked(self, name: str) -> Likelihood:
        return replace(self, route=name if name in ROUTES else None)

    def parameters(self, y: Floats, variance: float) -> Table:
        cuts = logit(
            np.cumsum([np.sum(y == k) + 1 for k in self.classes])[:-1]
            / (len(y) + len(self.classes))
        )
        wide = prior(dist.HalfNormal, _WIDTH_SD)
        pairs = zip(self.classes[1:], np.diff(cuts), strict=False)
        return {f"width[{k}]": Parameter(wide, float(guess)) for k, guess in pairs}

    def _cuts(self, given: Given) -> list[Any]:
        return list(accumulate((given[f"width[{k}]"] for k in self.classes[1:-1]), initial=0.0))

    def _odds(self, eta: Any, cut: Any) -> Any:
        """Of lying above that threshold. The link is of the chance below it, as in R's `polr`."""
        return -ROUTES[self.route].there(cut - eta) if self.route else eta - cut

    def _cut_above(self, y: Any, given: Given) -> Any:
        """The last class has the threshold below it."""
        return sum(((y >= k) * given[f"width[{k}]"] for k in self.classes[1:-1]), 0 * y)

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        first, last = y == self.classes[0], y == self.classes[-1]
        lower, upper = (self._odds(eta, self._cut_above(each, given)) for each in (y - 1, y))
        gap = jnp.where(first | last, 1, jnp.maximum(lower - upper, 1e-12))
        inner = jnp.where(first | last, 0, jnp.log(-jnp.expm1(-gap)))
        return inner - ~first * jax.nn.softplus(-lower) - ~last * jax.nn.softplus(upper)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        mean, square = jnp.asarray(self.classes[0]), jnp.asarray(self.classes[0] ** 2)
        for (low, high), cut in zip(pairwise(self.classes), self._cuts(given), strict=True):
            above = jax.nn.sigmoid(self._odds(eta, cut))
            mean, square = mean + (high - low) * above, square + (high**2 - low**2) * above
        return mean, jnp.maximum(square - mean**2, 0)

    def chance(self, y: Array, eta: Array, given: Given) -> Array:
        inside = jax.nn.sigmoid(-self._odds(eta, self._cut_above(y, given)))
        return jnp.where(y < self.classes[0], 0, jnp.where(y >= self.classes[-1], 1, inside))

    def working_response(self, y: Floats, known: HostGiven) -> Floats:
        lowest = (np.sum(y == self.classes[0]) + 0.5) / (len(y) + 1)
        usual = logit(pd.Series(y).rank().to_numpy() / (len(y) + 1)) - logit(lowest)
        return -ROUTES[self.route].back(-usual) if self.route else usual

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        return Transition(self._cut_above(y, given), np.ones(()))

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        luck = rng.random(eta.shape)
        passed = sum(luck < expit(self._odds(eta, cut)) for cut in self._cuts(given))
        return np.array(self.classes, float)[passed]

    def signal(self, eta: Floats, given: HostGiven) -> Floats:
        return self.host_moments(eta, given)[0]
