"""Make the `Guide`, on the host: the normal that is nearest to w's posterior at typical values."""

from contextlib import suppress
from functools import partial

import jax
import numpy as np

from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._infer.joint.guide import Guide, Normal, bumps
from cnngp_jax._infer.joint.layout import Layout
from cnngp_jax._infer.joint.mixture import Mixture, skewed, straightened
from cnngp_jax._infer.joint.nearest import sigmas
from cnngp_jax._infer.joint.pattern import Pattern
from cnngp_jax._infer.target import Position, Target
from cnngp_jax._runtime.types import Array, Floats

# With more sites than this, theta's posterior seldom has parts that lie far off.
_FAR_KNOTS, _MOST_FOR_FAR_KNOTS = 4, 4000
_WILD = 10.0  # a change in a log sd


def make_guide(
    layout: Layout, target: Target, typical: Position, mixture: Mixture, drifting: bool
) -> Guide:
    """The search starts at `typical.w`. `drifting` is worth its cost once the mixture is good."""
    patterns = list(map(Pattern, target.processes))
    posterior, free = layout.nearest(target, typical, patterns), target.packing.pack(typical.values)
    sd = np.full(len(target.response), 0.1 * min(sigmas(target, typical)))
    found = posterior.nearest(np.concatenate(typical.w), sd, rounds=3, steps=10)
    found = posterior.nearest(*found, rounds=3, steps=2) if drifting else found
    imitation = posterior.imitation(*found)
    normal = posterior.normal(*found, imitation)
    point = straightened(mixture.skew, free, np)
    knots = _knots(mixture, point, _FAR_KNOTS * (target.n_latent <= _MOST_FOR_FAR_KNOTS))
    drift = jax.tree.map(lambda leaf: np.zeros((len(knots), *leaf.shape)), normal)
    if drifting:
        for j, step in enumerate(knots[1:] @ np.asarray(mixture.root).T, 1):
            moved = typical.with_values(
                target.packing.unpack(skewed(mixture.skew, point + step, np))
            )
            with suppress(CannotFactor), np.errstate(all="ignore"):
                other = layout.nearest(target, moved, patterns)
                there = other.normal(*other.nearest(*found, rounds=3, steps=2), imitation)
                back = np.linalg.pinv(target.mixing(typical.values)) @ target.mixing(moved.values)
                there = there._replace(
                    w=(*back @ np.stack(there.w[: len(back)]), *there.w[len(back) :])
                )
                if not _is_sound(there, normal):
                    continue
                for changes, new, old in zip(
                    *map(jax.tree.leaves, (drift, there, normal)), strict=True
                ):
                    changes[j] = new - old
        heights = bumps(knots, knots[:, None], np) + 1e-7 * np.eye(len(knots))
        drift = jax.tree.map(partial(np.matmul, np.linalg.inv(heights)), drift)
    curvature = posterior.derivatives(np.asarray(normal.predictor), np.exp(normal.log_sd))[1]
    corrections = posterior.corrections(curvature)
    return Guide(
        typical.beta,
        free,
        np.asarray(target.mixing(typical.values), float),
        normal,
        knots,
        drift,
        imitation,
        corrections,
        mixture,
        mixture,
        np.array(1),
    )


def _is_sound(there: Normal, typical: Normal) -> bool:
    """Far from its anchor, the approximation of a process can be nonsense."""
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(there))
    return finite and bool(np.all(np.abs(there.trend_log_sd - typical.trend_log_sd) < _WILD))


def _knots(mixture: Mixture, point: Array, far: int) -> Floats:
    """The guide's own point, a step along each axis, and the centres that are farthest off."""
    knots = np.eye(len(point) + 1, len(point), -1)
    centers = np.linalg.solve(mixture.root, np.transpose(mixture.centers - point)).T
    for _ in range(far):
        gaps = np.sum((centers[:, None] - knots) ** 2, axis=2).min(axis=1)
        knots = np.vstack([knots, centers[gaps.argmax()]])
    return knots
