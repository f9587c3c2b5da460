"""`Family`: the user's own NumPyro distribution as a likelihood.

All that a named family states is found here by trying the distribution at a few values.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import Distribution
from scipy.special import ndtr

from cnngp_jax._model.families.base import Given, Likelihood
from cnngp_jax._model.families.chances import LACKING, density_of
from cnngp_jax._model.families.links import LOGIT
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.support import COUNTS, POSITIVE, REAL, SHARES, HostGiven, Support
from cnngp_jax._model.parameters import Parameter, Scale, Table, guesses
from cnngp_jax._model.priors import Priors, Stated, resolve
from cnngp_jax._runtime.addends import up_to_a_constant
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import Static, elementwise

# The values of eta at which it is tried. Every column is one there, which suits trials, efforts,
# chances and sds alike.
_TRIED = np.array([-0.7, 0.0, 0.9])
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_GRID = np.sinh(np.linspace(-10, 10, 41))  # in which a row's best eta is bracketed
_TAKEN = ("beta", "w", "known_variance", "noise_ratio")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Family(Likelihood):
    """Any NumPyro distribution of one number, as the `family` of a fit.

    Write it so that eta has the scale of a logarithm or of log odds, or is added to the response.
    No code is saved with a fit, so give the same family to `load`.

    Args:
        distribution: A function of eta that returns the distribution, written with `jax.numpy` for
            arrays of rows. A further argument with a prior is a parameter; any other is a column.
        priors: By argument, a NumPyro distribution, or a number to hold it fixed. If one is called
            `tau_sq` (a variance) or `dispersion` (the larger, the less noise), `noise` scales it.
        signal: What `target="signal"` predicts, as a function of eta and of any of the same
            arguments. By default it is the distribution's mean.
    """

    name = "own"
    signal_needs_noise = True
    _function: Callable[..., Distribution]
    _signal: Callable[..., Array] | None
    _table: Table
    _additive: bool
    _heights: list[str]

    def __init__(
        self,
        distribution: Callable[..., Distribution],
        priors: Mapping[str, Stated] | None = None,
        *,
        signal: Callable[..., Array] | None = None,
    ) -> None:
        names, priors, own = _arguments(distribution), dict(priors or {}), vars(self)
        used = names if signal is None else _arguments(signal)
        for name in sorted({*priors, *used} - set(names)):
            raise ValueError(f"{name!r} is not among the distribution's arguments, {names}.")
        for name in set(_TAKEN).intersection(names):
            raise ValueError(f"The model uses the name {name!r} itself. Rename that argument.")
        own.update(
            _function=distribution,
            _signal=signal,
            _table=resolve(Priors(by_name=priors), {n: _blank(p) for n, p in priors.items()}),
            columns=tuple(name for name in names if name not in priors),
            signal_columns=tuple(name for name in used if name not in priors),
            noise_parameter=next((n for n in ("tau_sq", "dispersion") if n in priors), None),
        )
        given = self._guessed(dict.fromkeys(self.columns, np.ones(())))
        support = _support(self, given)
        own.update(support=support, link=LOGIT if support.bounded else support.coordinate)
        y = np.clip(np.array([[0.3], [1.6]]), support.low + 0.1, support.high - 0.1)
        heights = self.host_log_density(y.round() if support.whole else y, _TRIED, given)
        shifted = self.host_log_density(y + 0.37, _TRIED + 0.37, given)
        own.update(
            _additive=support == REAL and np.allclose(heights, shifted),
            _heights=[f"{each:.6g}" for each in heights.ravel()],
        )

    def __repr__(self) -> str:
        return f"Family(parameters={list(self._table)}, columns={list(self.columns)})"

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def identity(self) -> object:
        """Enough to tell that another is given in its place."""
        return {"arguments": [*self._table, *self.columns], "log densities": self._heights}

    @property
    def additive(self) -> bool:
        return self._additive

    def require_possible(self, name: str, y: Floats, known: HostGiven) -> None:
        heights = self.host_log_density(y, self.working_response(y, known), self._guessed(known))
        if (wrong := ~np.isfinite(heights)).any():
            raise ValueError(
                f"The family gives no density to {wrong.sum():,} values of {name!r}, such as "
                f"{y[wrong][0]:.6g}. Check them, the columns {list(self.columns)} and the priors."
            )

    def linked(self, name: str) -> Likelihood:
        raise ValueError("A Family holds its link in its distribution, so leave link out.")

    def distribution(self, eta: Array, given: Given) -> Distribution:
        names = (*self._table, *self.columns)
        # The signal may be asked for where columns that it does not use are absent.
        eta, *values = jnp.broadcast_arrays(eta, *(given.get(name, 1.0) for name in names))
        law = self._function(eta, **dict(zip(names, values, strict=True)))
        if not isinstance(law, Distribution) or law.event_shape:
            raise TypeError("A Family must return a NumPyro distribution of one number a row.")
        return law

    def parameters(self, y: Floats, variance: float) -> Table:
        return dict(self._table)

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        y, eta = jnp.broadcast_arrays(y, eta)
        return density_of(self.distribution(eta, given), y)

    def sampled_log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return up_to_a_constant(partial(self.log_density, y), eta, dict(given))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        """Where tails are so heavy that there is no mean, the median stands in."""
        law = self.distribution(eta, given)
        with suppress(*LACKING):
            mean, variance = law.mean, law.variance
            if not self.support.whole:
                with suppress(*LACKING):
                    mean = jnp.where(jnp.isnan(mean), law.icdf(0.5 + 0 * eta), mean)
                return mean, jnp.where(jnp.isnan(variance), jnp.inf, variance)
            if self.support.most or not self.support.bounded:
                return mean, variance
        values, weights = self._nodes(law)
        mean = jnp.sum(weights * values, axis=0)
        return mean, jnp.sum(weights * (values - mean) ** 2, axis=0)

    def _nodes(self, law: Distribution) -> tuple[Array, Array]:
        shape, support = (-1, *[1] * len(law.batch_shape)), self.support
        if support.bounded and not support.most:
            values = jnp.arange(support.low, support.high + 1).reshape(shape)
            return values, jnp.exp(density_of(law, values + jnp.zeros(law.batch_shape)))
        try:
            return law.icdf(ndtr(_NODES).reshape(shape)), (_WEIGHTS / _WEIGHTS.sum()).reshape(shape)
        except LACKING:
            raise ValueError(
                f"To predict, {type(law).__name__} needs a mean and a variance, or an icdf."
            ) from None

    def working_response(self, y: Floats, known: HostGiven) -> Floats:
        return y if self.additive else _best_eta(self, y, self._guessed(known))[0]

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        if self.additive:
            sd = np.sqrt(self.host_moments(np.zeros(()), given)[1])
            peak = np.exp(-self.host_log_density(np.zeros(()), np.zeros(()), given))
            return Transition(y, np.fmin(sd, peak))
        support, margin = self.support, 0 if self.support.whole else 1e-9
        y = np.clip(y, support.low + margin, support.upper(given) - margin)
        center = _best_eta(self, y := np.floor(y) if support.whole else y, dict(given))[0]
        return Transition(center, np.fmax(-self.derivatives(y, center, given)[1], 1) ** -0.5)

    def typical(self, mean: Floats, sd: Floats, given: HostGiven) -> tuple[Floats, Floats]:
        forward = self.support.coordinate.forward
        (middle, moved), (variance, _) = self.host_moments(np.stack([mean, mean + sd]), given)
        with np.errstate(all="ignore"):
            noise = (forward(middle + 1e-3 * np.sqrt(variance)) - forward(middle)) / 1e-3
            spread = np.hypot(forward(moved) - forward(middle), np.where(noise < np.inf, noise, 1))
            known = np.isfinite(spread)
            return np.where(known, forward(middle), mean), np.where(known, spread, 1 + sd)

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        seeds = rng.integers(2**52, size=np.broadcast(eta, *given.values()).shape)
        whole = Static(name for name in self.columns if not np.any(np.mod(given[name], 1)))
        return _drawn(self, whole, seeds, eta, dict(given))[0]

    def signal(self, eta: Floats, given: HostGiven) -> Floats:
        own = self._signal is not None
        return (_own_signal(self, eta, dict(given)) if own else self.host_moments(eta, given))[0]

    def _guessed(self, known: HostGiven) -> dict[str, Floats]:
        return {name: np.array(x) for name, x in guesses(self._table).items()} | dict(known)


def _arguments(function: Callable[..., Any]) -> list[str]:
    """After eta. One that has a default keeps it."""
    if not callable(function) or isinstance(function, Distribution):
        raise TypeError("Give a function of eta, as in Family(lambda eta: dist.Poisson(exp(eta))).")
    found = list(inspect.signature(function).parameters.values())[1:]
    return [each.name for each in found if each.default is each.empty]


def _blank(stated: Stated) -> Parameter:
    """With the scale that the prior needs, and no guess."""
    least = float(stated) if isinstance(stated, Real) else -1.0
    if isinstance(stated, Distribution):
        least = np.min(getattr(stated.support, "lower_bound", -1)) + 1e-300
    return Parameter(None, np.nan, Scale.POSITIVE if least > 0 else Scale.REAL)


def _support(family: Family, given: HostGiven) -> Support:
    """An end that moves with a column, a parameter or eta is left to the density."""
    others = {name: 0.9 * each + (name in family.columns) * 1.1 for name, each in given.items()}
    first, second = _ends(family, _TRIED[0], dict(given)), _ends(family, _TRIED[2], others)
    whole, low, high = (a if a == b else np.nan for a, b in zip(first, second, strict=True))
    if not whole:
        return REAL if not low >= 0 else SHARES if high <= 1 else POSITIVE
    if low < 0:
        raise ValueError("A Family of whole numbers must have none below zero.")
    least = int(np.nan_to_num(low))
    support = COUNTS._replace(wording=f"a whole number from {least}", low=least)
    if high == np.inf:
        return support
    wording, most = f"{support.wording} to the most that it allows", partial(_most, family)
    return support._replace(
        wording=wording, high=float(first[2]), most=most if np.isnan(high) else None
    )


def _most(family: Family, known: HostGiven) -> Floats:
    return _ends(family, np.zeros(()), family._guessed(known))[2]


@elementwise
def _ends(family: Family, eta: Array, given: Given) -> list[Array]:
    """Whether it is discrete, and its least and greatest values."""
    support = family.distribution(eta, given).support
    low, high = (0, 1) if type(support).__name__ == "_Boolean" else (-np.inf, np.inf)
    ends = getattr(support, "lower_bound", low), getattr(support, "upper_bound", high)
    return [jnp.asarray(each, float) for each in (support.is_discrete, *ends)]


@elementwise
def _drawn(family: Family, whole: Static, seeds: Array, eta: Array, given: Given) -> list[Array]:
    """NumPyro draws a binomial only if its trials are integers."""
    counts = {name: given[name].astype(int) for name in whole if family.support.bounded}
    law = family.distribution(eta, {**given, **counts})
    return [law.sample(jax.random.key(seeds[0].astype(int))).astype(float)]


@elementwise
def _own_signal(family: Family, eta: Array, given: Given) -> list[Array]:
    assert family._signal is not None
    return [family._signal(eta, **{name: given[name] for name in _arguments(family._signal)})]


@elementwise
def _best_eta(family: Family, y: Array, given: Given) -> list[Array]:
    """Of each row alone. A Cauchy prior holds it where the likelihood only levels off."""

    def height(eta: Array) -> Array:
        found = family.log_density(y, eta, given) - jnp.log1p((eta / 3) ** 2)
        return jnp.nan_to_num(found, nan=-jnp.inf)

    def narrowed(_: Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle, step = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 100
        rising = height(middle + step) > height(middle - step)
        return jnp.where(rising, middle - step, ends[0]), jnp.where(rising, ends[1], middle + step)

    best, grid = (
        jnp.argmax(jax.vmap(height)(_GRID), axis=0).clip(1, len(_GRID) - 2),
        jnp.array(_GRID),
    )
    return [sum(lax.fori_loop(0, 14, narrowed, (grid[best - 1], grid[best + 1]))) / jnp.array(2)]
