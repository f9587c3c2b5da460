"""Means over a normal linear predictor, of what may change far more sharply than it does.

With many trials a count pins its predictor far more tightly than the normal does, and a fixed rule
would step over it. So Gauss-Legendre panels follow both the normal and the row's own `Transition`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from cnngp_jax._runtime.types import Floats

# The edges of the panels: in sds of the normal, and in widths of the transition.
_OF_NORMAL = np.array([-7, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 7])[:, None]
_OF_ROW = np.array([-60, -20, -8, -4, -2, -1, 0, 1, 2, 4, 8, 20, 60])[:, None]


_MOST_NODES = 201


class Transition(NamedTuple):
    """About where, and over what width of the predictor, a value turns from high to low."""

    center: Floats
    width: Floats


def legendre_nodes(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Points and weights between `edges`, which are of shape (edges, rows) and in any order."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    edges = np.sort(edges, axis=0)
    half = np.diff(edges, axis=0) / 2
    points = edges[:-1] + half * (1 + nodes[:, None, None])
    shape = (count * len(half), edges.shape[1])
    return points.reshape(shape), (half * weights[:, None, None]).reshape(shape)


def mean_chance(
    chance: Callable[[Floats], Floats], location: Floats, scale: Floats, transition: Transition
) -> Floats:
    scale = np.maximum(scale, 1e-8 * transition.width)
    of_row = np.clip((transition.center + transition.width * _OF_ROW - location) / scale, -7, 7)
    z, weights = legendre_nodes(np.vstack([_OF_NORMAL + 0 * location, of_row]), 4)
    weights = weights * np.exp(-(z**2) / 2)
    with np.errstate(all="ignore"):
        return np.sum(weights * chance(location + scale * z), axis=0) / weights.sum(axis=0)


def log_mean_density(
    log_density: Callable[[Floats], Floats], location: Floats, scale: Floats, transition: Transition
) -> Floats:
    """It looks between the two as well, where the mass of a surprising value lies."""
    scale = np.maximum(scale, 1e-8 * transition.width)
    center, width = (transition.center - location) / scale, transition.width / scale
    between = center / (1 + width**2) + _OF_NORMAL[1::2] * width / np.sqrt(1 + width**2)
    edges = np.vstack([_OF_NORMAL + 0 * location, center + width * _OF_ROW, between])
    z, weights = legendre_nodes(edges, 4)
    with np.errstate(all="ignore"):
        terms = log_density(np.clip(z, -200, 200) * scale + location) - z**2 / 2
    terms = np.where(np.isnan(terms) & ~np.isnan(center), -np.inf, terms)
    return logsumexp(terms, axis=0, b=weights) - np.log(2 * np.pi) / 2


def even_nodes(scale: Floats, growth: float) -> tuple[Floats, Floats]:
    """Standard normal points and their weights, for the moments of a law.

    The trapezoid rule is all but exact where a step is at most one unit of the predictor. Where the
    function grows as exp(`growth` times the predictor), its mass lies so many sds further up.
    """
    widest = float(np.nanmax(scale, initial=1.5))
    count = int(min((14 + growth * widest) * widest, _MOST_NODES))
    points = np.linspace(-7, 7 + growth * scale, count)
    weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum(axis=0)
