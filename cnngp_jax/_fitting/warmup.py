"""When the warm-up is checked, and how long it goes on if that is left to the draws."""

import jax
import numpy as np

from cnngp_jax._sampling.automatic import least_rate
from cnngp_jax._sampling.joint.free import to_free
from cnngp_jax._sampling.joint.sampler import FEW_SITES
from cnngp_jax._sampling.runner import Run
from cnngp_jax._sampling.target import Target

# The shares of the warm-up after which the anchor may move and the sampler is tuned.
_CHECKS = (0.2, 0.5, 0.9)
# For a sampler that leans on the pilot's guess until its first check.
_EARLY_CHECK = 0.06
LENGTHS = (100, 200, 300, 500, 1000)
# Effective draws in the last half, of all chains. The joint moves learn a proposal from them.
_ENOUGH, _ENOUGH_IF_GUIDED = 25, 50
# Below this rate, a longer warm-up may find better moves.
_SLOW, _LONG = 0.08, 500


def warmup_checks(warmup: int, early: bool = False) -> tuple[int, ...]:
    shares = (_EARLY_CHECK,) * early + _CHECKS
    return tuple(int(share * warmup) for share in shares if share * warmup >= 20)


def shortest_warmup(target: Target) -> int:
    """The more there is to learn, the longer. Few sites leave long tails, and cost little."""
    if target.has_time or target.components or target.n_latent <= FEW_SITES:
        return _LONG
    return LENGTHS[target.guide is not None]


def longer_warmup(run: Run, target: Target) -> int | None:
    """At what would be the last check: the next length, unless the chains have settled."""
    recent = run.between(run.iteration // 2).draws
    draws = np.dstack([np.asarray(to_free(target, recent, np)), recent.beta, *recent.scalars])
    rate = least_rate(draws[..., np.ptp(draws, axis=(0, 1)) > 0])
    enough = rate * draws[..., 0].size >= (_ENOUGH_IF_GUIDED if target.guide else _ENOUGH)
    if enough and (rate >= _SLOW or run.warmup >= _LONG):
        return None
    return next((length for length in LENGTHS if length > run.warmup), None)


def with_shared_proposals(run: Run) -> Run:
    """After a short warm-up, each chain's own steps are still noisy."""
    shared = jax.tree.map(lambda *own: np.mean(own, axis=0), *(c.proposals for c in run.chains))
    return run._replace(chains=tuple(chain._replace(proposals=shared) for chain in run.chains))
