"""How much larger errors are than a stationary model says: by place, and by distance from the data.

Each site, predicted from those before it in the maximin order, is a held-out prediction across a
gap of some width. Under the model those errors are independent standard normals. Their log variance
is regressed on the gap's width, and on the size of other errors about the nearest sites.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.spatial import KDTree

from cnngp_jax._gp.graph import Graph, sample_sites
from cnngp_jax._runtime.types import Bools, Floats, Ints
from cnngp_jax._runtime.workers import shared_out

NEAREST = 4  # sites that a place takes its roughness from, so that maps of it have no steps
FEWEST_SITES = 50
# Errors are pooled over the nearest 8 and 32 sites, and then twice over four times as many.
_POOLS, _THINNINGS = (8, 32), (16, 64)
# A site's own error must not be among those that predict it, and each fold leaves so little out.
_FOLDS = 8
# From sites all around to sites on one side, the kriging variance about doubles, and so does a gap.
_ONE_SIDED = 2.0
_SMOOTHEST = 0.01  # a pool's least variance; a flat sea would have a logarithm of minus infinity
# In log gaps: between the knots of the curve; and past the median, those of the pools' slopes,
# which end at the last.
_SPACING, _REACHES = 0.9, np.array([0, 1.3, 2.6, 4.5])
# Prior sds of the curve and of the slopes. They matter only where few gaps are so wide.
_CURVE_SD, _SLOPE_SD = 0.7, 0.4


class LocalVariance(NamedTuple):
    roughness: Floats  # (sites, pools) logarithms
    knots: Floats  # log gaps
    median: float  # log gap
    coefficients: Floats
    left_out: Floats = np.ones(0)  # by slot, the variance of a site given the others

    @classmethod
    def learn(cls, graph: Graph, errors: Floats, seen: Bools) -> "LocalVariance | None":
        """None where the errors are as the model says. Only those of the `seen` slots count."""
        slots = sample_sites(graph, coarse=2000, fine=20_000)[0][NEAREST:]
        if len(slots := slots[seen[slots]]) < FEWEST_SITES or graph.m < NEAREST:
            return None
        near = graph.neighbors[:, :NEAREST]
        gaps = _gaps(lags := graph.points[near] - graph.points[:, None])
        if not len(apart := gaps[slots][np.linalg.norm(lags[slots], axis=2).min(axis=1) > 0]):
            return None
        low, squares = np.quantile(apart, 0.02), np.where(seen, errors, 0) ** 2
        knots = np.linspace(low, apart.max(), 2 + min(12, int((apart.max() - low) / _SPACING)))
        curve = _hats(gaps, knots)
        even = _regressed(curve[slots], squares[slots], _CURVE_SD, np.zeros(len(knots)))
        folds = np.random.default_rng(0).integers(_FOLDS, size=len(gaps))
        weights = seen[:, None] * (folds[:, None] != np.arange(_FOLDS + 1))
        others = _nearest(graph.points, graph.points, max(_POOLS))
        pools = _pooled(graph.points, others, squares * np.exp(-curve @ even), weights)
        found = cls(pools[:, -1].copy(), knots, float(np.median(gaps)), even)
        design = found._design(lags[slots], pools[near[slots], folds[slots, None]])
        further = design.shape[1] - len(knots)
        sds = np.repeat([_CURVE_SD, _SLOPE_SD], [len(knots), further])
        coefficients = _regressed(design, squares[slots], sds, np.pad(even, (0, further)))
        if not coefficients.any():
            return None
        near = others[:, 1 : 1 + NEAREST]
        design = found._design(
            graph.points[near] - graph.points[:, None], pools[near, folds[:, None]]
        )
        return found._replace(coefficients=coefficients, left_out=np.exp(design @ coefficients))

    def at(self, lags: Floats, near: Ints) -> Floats:
        """Of places whose `NEAREST` slots are those, and lie so far along each axis."""
        return np.exp(self._design(lags, self.roughness[near]) @ self.coefficients)

    def _design(self, lags: Floats, roughness: Floats) -> Floats:
        gaps = _gaps(lags)
        shares = (np.linalg.norm(lags, axis=2) + np.exp(self.knots[0])) ** -2
        shares -= 0.9 * shares.min(axis=1, keepdims=True)
        local = np.einsum("ij,ijk->ik", shares / shares.sum(axis=1, keepdims=True), roughness)
        reach = _hats(gaps, self.median + _REACHES)[:, :-1, None] * local[:, None]
        return np.hstack([_hats(gaps, self.knots), reach.reshape(len(gaps), -1)])


def evidence(statistic: float, count: int) -> float:
    """From 0 to 1, how far to believe an effect, given its chi-squared on so many parameters.

    It leaves 0 where chance does about once in a hundred, and reaches 1 at twice that.
    """
    return float(np.clip(statistic / (count + 2 + 3 * np.sqrt(2 * count)) - 1, 0, 1))


def _gaps(lags: Floats) -> Floats:
    """Their logarithms. The more the nearest sites lie to one side, the wider one counts."""
    distances = np.linalg.norm(lags, axis=2)
    side = np.linalg.norm(lags.sum(axis=1), axis=1) / (distances.sum(axis=1) + 1e-300)
    return np.asarray(np.log(distances.min(axis=1) * (1 + _ONE_SIDED * side) + 1e-300))


def _hats(values: Floats, knots: Floats) -> Floats:
    return np.transpose([np.interp(values, knots, unit) for unit in np.eye(len(knots))])


def _regressed(design: Floats, squares: Floats, sds: Floats | float, start: Floats) -> Floats:
    """The coefficients of the log variance. They leave the `start` only as far as the evidence."""

    def cost(coefficients: Floats) -> tuple[float, Floats]:
        logs = np.clip(design @ coefficients, -30, 30)
        ratios, pull = squares * np.exp(-logs), coefficients / np.square(sds)
        height = np.sum(logs + ratios) + pull @ coefficients
        return float(height) / 2, (1 - ratios) @ design / 2 + pull

    best = minimize(cost, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-8})
    # Heavy tails make chance gains larger.
    excess = max(1, np.var(squares * np.exp(-design @ best.x)) / 2)
    belief = evidence(2 * (cost(start)[0] - best.fun) / excess, len(start))
    return np.asarray(start + belief * (best.x - start))


def _pooled(points: Floats, near: Ints, squares: Floats, weights: Bools) -> Floats:
    """Log means about each site, of shape (sites, columns of `weights`, pools)."""
    sums = list(
        _sums(points, near, np.hstack([weights * squares[:, None], weights], dtype=np.float32))
    )
    means, logs = np.ones(weights.shape, np.float32), []
    for total, count in (np.split(each, 2, axis=1) for each in reversed(sums)):
        means = (total + means) / (count + 1)  # The wider pool counts as one more error.
        logs.append(np.log(means + _SMOOTHEST))
    return np.stack(logs, axis=-1)


def _sums(points: Floats, near: Ints, values: Floats) -> Iterator[Floats]:
    for count in _POOLS:
        yield (sums := _summing(near[:, :count], len(points)) @ values)
    for step in _THINNINGS:
        some = np.random.default_rng(step).permutation(len(points))[::step]
        near = _nearest(points[some], points, min(_POOLS))
        yield (sums := _summing(near, len(some)) @ sums[some] / 2)


def _nearest(sites: Floats, points: Floats, count: int) -> Ints:
    tree, ranks = KDTree(sites), np.arange(1, min(count, len(sites)) + 1)
    parts = np.array_split(points, 1 + len(points) // 10_000)
    return np.vstack(
        list(shared_out(lambda some: tree.query(some, ranks)[1], parts)), dtype=np.int32
    )


def _summing(near: Ints, count: int) -> sparse.csr_array:
    starts = np.arange(0, near.size + 1, near.shape[1])
    return sparse.csr_array(
        (np.ones(near.size, np.float32), near.ravel(), starts), (len(near), count)
    )
