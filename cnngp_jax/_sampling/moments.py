"""Running summaries of what is too large to keep for every draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._types import Array
from cnngp_jax._xla import stored


class Moments(NamedTuple):
    mean: Array
    variance: Array  # dividing by the count


class Totals(NamedTuple):
    w: tuple[Moments, ...]  # by field
    log_likelihood: Moments
    likelihood: Array  # mean

    def at(self, sites: Array, rows: Array) -> "Totals":
        """In another order of the sites and of the rows."""
        return Totals(
            jax.tree.map(lambda leaf: leaf[sites], self.w),
            *jax.tree.map(lambda leaf: leaf[rows], self[1:]),
        )


def init_totals(n_fields: int, n_sites: int, n_rows: int) -> Totals:
    return Totals(
        (Moments(np.zeros(n_sites), np.zeros(n_sites)),) * n_fields,
        Moments(np.zeros(n_rows), np.zeros(n_rows)),
        np.zeros(n_rows),
    )


def add_draw(totals: Totals, weight: Array, w: tuple[Array, ...], log_likelihood: Array) -> Totals:
    """Welford's update. `weight` is one over the count of draws, this one included."""

    def add(moments: Moments, value: Array) -> Moments:
        deviation = value - moments.mean
        variance = (1 - weight) * (moments.variance + weight * deviation**2)
        return Moments(moments.mean + weight * deviation, variance)

    likelihood = totals.likelihood + weight * (stored(jnp.exp(log_likelihood)) - totals.likelihood)
    return Totals(
        tuple(map(add, totals.w, w)), add(totals.log_likelihood, log_likelihood), likelihood
    )


def pool(chains: list[Totals]) -> Totals:
    """The totals of all draws, from those of equally long chains."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)

    def merge(moments: Moments) -> Moments:
        return Moments(moments.mean.mean(0), moments.variance.mean(0) + moments.mean.var(0))

    return Totals(
        tuple(map(merge, stacked.w)), merge(stacked.log_likelihood), stacked.likelihood.mean(0)
    )
