"""The Tweedie: a Poisson number of gamma amounts, so exactly zero or else continuous.

It has a mean mu and a variance mu^power / dispersion. Its density is a kernel in mu, times a series
in y that does not depend on mu (Dunn and Smyth 2005).
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import jax.scipy.special as traced
import numpy as np
import numpyro.distributions as dist
import scipy.special

from cnngp_jax._gp.kernel import library_for
from cnngp_jax._model.families.base import Given, Known, Likelihood
from cnngp_jax._model.families.links import LOG
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.support import HostGiven, Support
from cnngp_jax._model.parameters import Parameter, Table, prior
from cnngp_jax._runtime.types import Array, Floats

# Nearer one the density is a comb, and nearer two the family is the gamma.
_POWERS = (1.05, 1.95)
# The series' terms reach five sds past its peak, up to the peak at which the saddlepoint takes
# over. That errs by under 0.003 in the log density.
_TERMS, _SADDLEPOINT = np.arange(1.0, 49), 22.0
# The CDF's first terms are exact. The others are matched by their cumulants in one of two ways,
# which err alike at this shape of an amount: by 0.008. At the least power it is 0.017.
_EXACT, _SKEWED = 3, 0.42


@dataclass(frozen=True)
class Tweedie(Likelihood):
    name, link, noise_parameter = "tweedie", LOG, "dispersion"
    support = Support("0 or above", 0, atom=True)

    def parameters(self, y: Floats, variance: float) -> Table:
        """The dispersion has units, between none and those of one over y."""
        mean = float(y.mean())
        wide = prior(dist.LogUniform, 1e-3 * min(1, 1 / mean), 1e4 * max(1, 1 / mean))
        power = Parameter(prior(dist.Uniform, *_POWERS), 1.5)
        return {"dispersion": Parameter(wide, mean**-0.5), "power": power}

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return jnp.asarray(_kernel(y, eta, given) + _series(y, given, traced))

    def host_log_density(self, y: Floats, eta: Floats, given: HostGiven) -> Floats:
        """The series is summed once a row, however many values of eta that has."""
        with np.errstate(all="ignore"):
            return np.asarray(_kernel(y, eta, given) + _series(y, given, scipy.special))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        return jnp.exp(eta), jnp.exp(eta * given["power"]) / given["dispersion"]

    def chance(self, y: Array, eta: Array, given: Given) -> Array:
        return jnp.asarray(1 - _exceedance(y, eta, given, traced))

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        more: Floats = _exceedance(y, eta, given, scipy.special)
        return more if upper else 1 - more

    def working_response(self, y: Floats, known: HostGiven) -> Floats:
        return np.log(y + 0.25 * np.median(y[y > 0]))

    def pooled(self, y: Floats, known: Known) -> float:
        return float(np.log(y.sum()) - scipy.special.logsumexp(known.offset))

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        """Smaller values turn where the first amount is expected."""
        rest, dispersion = 2 - given["power"], given["dispersion"]
        center = np.log(np.clip(y, 0, 1e300) + (0.3 * rest / dispersion) ** (1 / rest))
        return Transition(center, np.minimum(np.exp(-rest * center / 2) / np.sqrt(dispersion), 1))

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        rate, shape, scale = _parts(eta, given)
        return rng.gamma(rng.poisson(rate) * shape, scale)


def _parts(eta: Any, given: Given) -> tuple[Any, Any, Any]:
    """The expected number of amounts, and their shape and scale."""
    power, dispersion, xp = given["power"], given["dispersion"], library_for(eta)
    rate = dispersion * xp.exp((2 - power) * eta) / (2 - power)
    return rate, (2 - power) / (power - 1), (power - 1) * xp.exp((power - 1) * eta) / dispersion


def _kernel(y: Any, eta: Any, given: Given) -> Any:
    rate, _, scale = _parts(eta, given)
    return -rate - y / scale


def _series(y: Any, given: Given, special: ModuleType) -> Any:
    xp = jnp if special is traced else np
    power, log_y = given["power"], xp.log(xp.where(y > 0, y, 1))
    peak, shape, _ = _parts(log_y, given)
    growth = (1 + shape) * xp.log(peak) + shape * xp.log(shape)
    sizes = special.gammaln(1 + _TERMS) + special.gammaln(xp.asarray(shape)[..., None] * _TERMS)
    top = (terms := growth[..., None] * _TERMS - sizes).max(axis=-1)
    summed = top + xp.log(xp.exp(terms - top[..., None]).sum(axis=-1))
    spread = 1 / ((2 - power) * peak)  # the squared coefficient of variation at a mean of y
    smooth = (1 + shape) * peak - xp.log(2 * np.pi * spread) / 2 + spread * power * (power - 3) / 24
    return xp.where(y > 0, xp.where(peak < _SADDLEPOINT, summed, smooth) - log_y, 0)


def _exceedance(y: Any, eta: Any, given: Given, special: ModuleType) -> Any:
    xp = library_for(eta)
    rate, shape, scale = _parts(xp.clip(eta, -100, 100), given)
    size, total = xp.maximum(y, 0) / scale, 0.0
    at_least, term = [1.0, -xp.expm1(-rate)], xp.exp(-rate)
    for count in range(1, _EXACT):
        term = term * rate / count
        total += term * special.gammaincc(count * shape, size)
        at_least.append(xp.maximum(at_least[-1] - term, 1e-12 * at_least[-1]))
    # The first three cumulants of the number of amounts, given that it is at least `_EXACT`.
    one, two, three = (rate**k * at_least[_EXACT - k] / at_least[_EXACT] for k in (1, 2, 3))
    usual = (rate > 1e-3) & (rate < 40)
    mean = xp.where(usual, one, xp.maximum(rate, _EXACT))
    variance = xp.where(usual, two + one - one**2, rate)
    third = xp.where(usual, three + 3 * two + one - 3 * one * variance - one**3, rate)
    # Skewed amounts blur the count, so two counts with those cumulants can stand for all.
    lean = third / (2 * variance)
    gap = xp.sqrt(variance + lean**2)
    two_counts = [(shape * (mean + lean + side * gap), size) for side in (-1, 1)]
    # The sum of narrower ones is nearly a shifted gamma.
    spread = shape * (mean + shape * variance)
    unit = shape * (2 * mean + shape * (3 * variance + shape * third)) / (2 * spread)
    shifted = spread / unit**2, xp.maximum((size - shape * mean) / unit + spread / unit**2, 0)
    for side, own in zip((-1, 1), two_counts, strict=True):
        beyond = special.gammaincc(
            *(xp.where(shape < _SKEWED, a, b) for a, b in zip(own, shifted, strict=True))
        )
        total += at_least[_EXACT] * (1 - side * lean / gap) / 2 * xp.where(y > 0, beyond, 1)
    return xp.where(y < 0, 1, total)
