"""Binomial and negative binomial probabilities, averaged over a normal linear predictor.

With many trials a count pins its predictor far more tightly than the normal does, and a fixed rule
would step over it. So each integral is taken where its own mass lies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaln, expit, logsumexp, ndtr

from cnngp_jax._types import Floats

_STEP = 0.125
_NORMAL_NODES = np.arange(-48, 49)[:, None] * _STEP
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_NODES[:, 0] ** 2) / 2) * _STEP / np.sqrt(2 * np.pi)


class Odds(NamedTuple):
    """Both laws are `expit(t)^successes * expit(-t)^failures`, at t = predictor + shift."""

    successes: Floats
    failures: Floats
    shift: Floats
    log_ways: Floats

    @classmethod
    def of_negative_binomial(cls, counts: Floats, dispersion: Floats | float) -> "Odds":
        with np.errstate(all="ignore"):
            ways = -np.log(counts + dispersion) - betaln(counts + 1, dispersion)
            return cls(counts, dispersion + 0 * ways, 0 * ways - np.log(dispersion), ways)

    def log_pmf(self, predictor: Floats) -> Floats:
        return self.log_ways + _log_kernel(self.successes, self.failures, predictor + self.shift)

    def slope_and_curvature(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Of `log_pmf`; the curvature is positive."""
        chance, rest = expit(predictor + self.shift), expit(-predictor - self.shift)
        total = self.successes + self.failures
        return self.successes * rest - self.failures * chance, total * chance * rest


def over_normal(function: Callable[[Floats], Floats], location: Floats, scale: Floats) -> Floats:
    """The mean of a function that is smooth on the normal's own scale."""
    return _NORMAL_WEIGHTS @ function(location + _NORMAL_NODES * scale)


def mixed_log_pmf(law: Odds, location: Floats, scale: Floats, nodes: int) -> Floats:
    """By the trapezoid rule about the mode of the integrand, which is log-concave."""
    variance = np.maximum(scale, 1e-8) ** 2
    mode = find_mode(law.slope_and_curvature, location, variance)
    width = (law.slope_and_curvature(mode)[1] + 1 / variance) ** -0.5
    offsets, log_weights = _stretched_nodes(nodes, 18.0)
    points = mode + offsets * width
    terms = law.log_pmf(points) - (points - location) ** 2 / (2 * variance) + log_weights
    return logsumexp(terms, axis=0) + np.log(width / np.sqrt(2 * np.pi * variance))


def find_mode(
    derivatives: Callable[[Floats], tuple[Floats, Floats]], location: Floats, variance: Floats
) -> Floats:
    """Of a log-concave likelihood times a normal, by Newton's method within a bracket."""
    point, end = location, location + variance * derivatives(location)[0]
    low, high = np.minimum(location, end), np.maximum(location, end)
    for number in range(100):
        slope, curvature = derivatives(point)
        slope, curvature = slope - (point - location) / variance, curvature + 1 / variance
        if not np.any(slope**2 > 1e-4 * curvature):
            break
        low, high = np.where(slope > 0, point, low), np.where(slope > 0, high, point)
        # Far out the curvature vanishes, and a full step would land as far out on the other side.
        point = point + np.clip(slope / curvature, -2 - number, 2 + number)
        point = np.where((low <= point) & (point <= high), point, (low + high) / 2)
    return point


def mixed_cdf(law: Odds, location: Floats, scale: Floats, upper: bool) -> Floats:
    """The chance of at most the count or, if `upper`, of more.

    That is the chance that t lies below the log odds of a Beta(successes + 1, failures) variable.
    The integral runs over whichever of the two is the narrower.
    """
    a, b, center = law.successes + 1.0, law.failures, location + law.shift
    result = np.where(a < 1, 0.0, np.where(b <= 0, 1.0, np.nan))
    result = np.where(np.isnan(location), np.nan, 1 - result if upper else result)
    sign, inner = -1 if upper else 1, (a >= 1) & (b > 0)
    with np.errstate(all="ignore"):
        width = np.minimum(np.sqrt(1 / a + 1 / b), 1)
    narrow = width < 2 * _STEP * scale
    if (rows := inner & ~narrow).any():
        shapes = (a[rows], b[rows])[::-sign]
        result[rows] = over_normal(
            lambda t: betainc(*shapes, expit(-sign * t)), center[rows], scale[rows]
        )
    if (rows := inner & narrow).any():
        offsets, log_weights = _stretched_nodes(97, 20 / min(1, b[rows].min()))
        points = np.log(a[rows] / b[rows]) + offsets * width[rows]
        weights = _log_kernel(a[rows], b[rows], points) + log_weights
        weights = np.exp(weights - logsumexp(weights, axis=0))
        result[rows] = np.sum(weights * ndtr(sign * (points - center[rows]) / scale[rows]), axis=0)
    return result


def _log_kernel(successes: Floats, failures: Floats, t: Floats) -> Floats:
    rounded = np.log1p(np.exp(-np.abs(t)))
    return -successes * (np.maximum(-t, 0) + rounded) - failures * (np.maximum(t, 0) + rounded)


def _stretched_nodes(count: int, reach: float) -> tuple[Floats, Floats]:
    """Close together about zero and far apart in the tails; and their log weights."""
    even = np.linspace(-1, 1, count)[:, None] * np.arcsinh(reach / 1.5)
    return 1.5 * np.sinh(even), np.log(1.5 * np.cosh(even) * (even[1] - even[0]))
