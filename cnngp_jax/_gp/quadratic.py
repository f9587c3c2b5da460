"""A quadratic over the map, which levels off beyond the data."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._runtime.types import Floats


class Quadratic(NamedTuple):
    axes: Floats  # (dimensions, 2) that take a point to the map's principal ones
    ends: Floats  # (2, 2) of the sites along those
    means: Floats
    basis: Floats

    @classmethod
    def over(cls, sites: Floats, points: Floats) -> "Quadratic":
        """At the `points`, its columns are centred, uncorrelated and of variance one."""
        axes = _leading(sites - sites.mean(axis=0))[:, :2]
        ends = np.quantile(sites @ axes, [0, 1], axis=0)
        means = (columns := _monomials(points @ axes, ends)).mean(axis=0)
        return cls(axes, ends, means, _leading(columns - means))

    def at(self, points: Floats) -> Floats:
        return (_monomials(points @ self.axes, self.ends) - self.means) @ self.basis


def _leading(centred: Floats) -> Floats:
    """The matrix that gives uncorrelated columns of variance one, without the empty ones."""
    # Unequal weights part the axes of a square map, so that every machine finds the same.
    weights = 1 + 0.01 * np.sqrt(np.arange(centred.shape[1]))
    _, sizes, axes = np.linalg.svd(centred * weights, full_matrices=False)
    axes *= weights * np.sign(axes @ np.cos(np.arange(len(weights))))[:, None]
    return (axes.T * np.sqrt(len(centred)) / (sizes + 1e-300))[:, sizes > 1e-3 * sizes[0]]


def _monomials(along: Floats, ends: Floats) -> Floats:
    x = (np.clip(along, *ends) - ends.mean(axis=0)) / np.ptp(ends, axis=0)
    first, second = np.triu_indices(x.shape[1])
    return np.column_stack([x, x[:, first] * x[:, second]])
