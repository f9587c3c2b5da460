"""Running summaries of w, which is too large to keep for every draw."""

from typing import NamedTuple

import jax
import numpy as np

from cnngp_jax._types import Array


class Moments(NamedTuple):
    mean: Array
    variance: Array  # dividing by the count


class Totals(NamedTuple):
    w: tuple[Moments, ...]  # by field

    def at(self, sites: Array) -> "Totals":
        """In another order of the sites."""
        return jax.tree.map(lambda leaf: leaf[sites], self)


def init_totals(n_fields: int, n_sites: int) -> Totals:
    return Totals((Moments(np.zeros(n_sites), np.zeros(n_sites)),) * n_fields)


def add_draw(totals: Totals, weight: Array, w: tuple[Array, ...]) -> Totals:
    """Welford's update. `weight` is one over the count of draws, this one included."""

    def add(moments: Moments, value: Array) -> Moments:
        deviation = value - moments.mean
        variance = (1 - weight) * (moments.variance + weight * deviation**2)
        return Moments(moments.mean + weight * deviation, variance)

    return Totals(tuple(map(add, totals.w, w)))


def pool(chains: list[Totals]) -> Totals:
    """The totals of all draws, from those of equally long chains."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)

    def merge(moments: Moments) -> Moments:
        return Moments(moments.mean.mean(0), moments.variance.mean(0) + moments.mean.var(0))

    return Totals(tuple(map(merge, stacked.w)))
