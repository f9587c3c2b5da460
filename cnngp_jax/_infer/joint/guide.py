"""What warm-up fixes for the joint moves. It steers them, and never the posterior."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp

from cnngp_jax._infer.joint.mixture import Mixture
from cnngp_jax._runtime.types import Array

_BUMP_WIDTH = 5.0  # in posterior sds


class Correction(NamedTuple):
    """A process's incomplete Cholesky factor less its lumped one, where the guide was made."""

    weights: Array  # (n, m)
    log_diagonal: Array  # (n,)
    balance: Array  # (n,) of the lumped factor there; see `lumped_factor`


class Normal(NamedTuple):
    """An approximation to the posterior given the free parameters, with w at the guide's beta."""

    w: tuple[Array, ...]  # by process, its mean
    predictor: Array  # (rows,) the mean of the linear predictor
    log_sd: Array  # (rows,) and the log of its sd
    trend_mean: Array  # (r,) with w integrated out, how far beta lies along the smoothest steps
    trend_log_sd: Array  # (r,)


class Imitation(NamedTuple):
    """How w stands in for the covariates."""

    fields: tuple[Array, ...]  # by process, (p, n) how far the mean of w falls as beta rises
    smoothest: Array  # (r, p) the steps of beta that it stands in for best
    reading: Array  # (r, p) from a change of beta to how much of each such step it holds


class Guide(NamedTuple):
    """Its fields of w are for its own loadings; see `under_loadings`."""

    beta: Array  # (p,) typical
    free: Array  # (q,) typical; see `Packing`
    mixing: Array  # typical; see `Target.mixing`
    normal: Normal  # at those
    knots: Array  # (count, q) straightened steps from `free`, in units of `mixture.root`
    drift: Normal  # each entry (count, ...): its change, as a sum of bumps at the knots
    imitation: Imitation
    corrections: tuple[Correction, ...]  # of each process that has a lumped factor
    mixture: Mixture  # when the guide was made
    proposal: Mixture  # the same, or fitted to later draws
    cycles: Array  # of all the moves, in one iteration
    pilot: Array | None = None  # (draws, q) of a trusted approximation, to pool with the chains'


def bumps(knots: Array, point: Array, library: ModuleType = jnp) -> Array:
    """A sum of them is nearly linear among the knots, and levels off far from them."""
    heights: Array = (1 + library.sum((knots - point) ** 2, axis=-1) / _BUMP_WIDTH**2) ** -0.5
    return heights
