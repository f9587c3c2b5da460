"""Rough estimates for further processes, from contrasts between each site and its neighbours.

The contrasts hold little of a smooth field, and any two smooth fields would seem to be related.
"""

import numpy as np

from cnngp_jax._geometry.graph import Graph
from cnngp_jax._geometry.sites import sum_by
from cnngp_jax._types import Floats, Ints


def rough_loadings(graph: Graph, slot: Ints, residual: Floats, earlier: Floats) -> Floats:
    """Of a response on the `earlier` ones, whose columns hold their residuals by slot."""
    own, *others = _contrasts(graph, slot, [residual, *earlier[slot].T])
    # Shrunk, so that a response which repeats another keeps something of its own.
    return 0.9 * np.linalg.lstsq(np.transpose(others), own, rcond=1e-6)[0]


def rough_slope_variance(
    graph: Graph, slot: Ints, residual: Floats, covariate: Floats
) -> tuple[float, float]:
    """And its standard error. A varying slope enlarges the contrasts where the covariate's are."""
    y, x = (np.square(each) for each in _contrasts(graph, slot, [residual, covariate]))
    x -= x.mean()
    if x @ x == 0 or y.std() == 0:
        return 0.0, np.inf
    return float(x @ y / (x @ x)), float(y.std() / np.sqrt(x @ x))


def _contrasts(graph: Graph, slot: Ints, by_row: list[Floats]) -> list[Floats]:
    """Of the site means, among the sites that have rows."""
    rows, near = np.bincount(slot, minlength=len(graph.sequence)), graph.neighbors
    counts = np.maximum(np.sum(rows[near] > 0, axis=1), 1)
    means = (sum_by(slot, values, len(rows)) / np.maximum(rows, 1) for values in by_row)
    return [(own - own[near].sum(axis=1) / counts)[rows > 0] for own in means]
