"""What warm-up fixes for the joint sampler. It steers the moves, and never the posterior."""

from typing import NamedTuple

from cnngp_jax._types import Array


class Correction(NamedTuple):
    """A process's incomplete Cholesky factor less its lumped one, where the guide was made."""

    weights: Array  # (n, m)
    log_diagonal: Array  # (n,)
    balance: Array  # (n,) of the lumped factor there; see `lumped_factor`


class Mixture(NamedTuple):
    """Equally likely t distributions of the free parameters, which differ in centre and size."""

    centers: Array  # (components, q)
    sizes: Array  # (components,)
    root: Array  # (q, q) lower triangular


class Normal(NamedTuple):
    """An approximation to w's posterior, given all else."""

    w: tuple[Array, ...]  # by process, its mean
    predictor: Array  # (rows,) the mean of the linear predictor
    log_sd: Array  # (rows,) and the log of its sd


class Guide(NamedTuple):
    beta: Array  # (p,) typical
    free: Array  # (q,) typical; see `to_free`
    normal: Normal  # at those
    drift: Normal  # each entry (q, ...): its change along the columns of `mixture.root`
    imitation: tuple[Array, ...]  # by process, (p, n) how far the mean of w falls as beta rises
    corrections: tuple[Correction, ...]
    mixture: Mixture
    cycles: Array  # of all the moves, in one iteration
