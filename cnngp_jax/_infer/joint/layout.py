"""`Layout`: what the joint moves do that depends on how the processes' sites are related."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

import numpy as np

from cnngp_jax._gp.sharing import Factors
from cnngp_jax._infer.joint.guide import Correction, Guide
from cnngp_jax._infer.joint.nearest import NearestNormal
from cnngp_jax._infer.joint.ridges import walk_ridges
from cnngp_jax._infer.joint.roots import LumpedRoot, Root, coupled_root, lumped_factor
from cnngp_jax._infer.sampler import FEW_SITES, Jointly
from cnngp_jax._infer.target import Fields, Target
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.types import Array

# Up to so many values of w: the effective draws an iteration that the cycles aim at, and the most
# of them. Few sites are cheap, and have tails that a warm-up may not have met.
CYCLES = ((FEW_SITES, 0.35, 6), (4000, 0.2, 6), (np.inf, 0.11, 3))
# Up to so many values of w, further moves are worth their time.
AFFORDABLE = 20_000


class Kind(IntEnum):
    """Of a proposal of the packed parameters."""

    MIXTURE, SWING, LEAP = range(3)


@dataclass(frozen=True)
class Layout:
    """All processes have the same sites."""

    nearest: ClassVar[type[NearestNormal]] = NearestNormal
    # Whether theta has so many ridges that it takes `leap`s.
    ridged: ClassVar[bool] = False

    def root(
        self,
        target: Target,
        values: Values,
        priors: Sequence[Factors],
        curvature: Array,
        corrections: Sequence[Correction],
    ) -> Root:
        sites = target.processes[0].sites
        if len(priors) == 1:
            data = sites.sum_by_site(curvature)
            return LumpedRoot(lumped_factor(sites, priors[0], data, corrections[0]))
        loadings = [target.weights(each, values) for each in target.processes]
        return coupled_root(sites, priors, loadings, curvature)

    def rescaled(
        self,
        target: Target,
        values: Values,
        priors: Sequence[Factors],
        w: Fields,
        pull: Array,
        curvature: Array,
    ) -> Fields:
        """A better guess at w than the guide's, given the rows' `pull` where w is zero."""
        return w

    def turns(self, target: Target) -> list[list[Kind]]:
        """The proposals before each rotation of w, in one cycle."""
        if target.responses.apart:  # Given the loadings, theta is far narrower than the mixture.
            return [[Kind.SWING]]
        return [[Kind.MIXTURE] * (1 + (target.n_latent <= FEW_SITES)) + [Kind.SWING]]

    def leap(self, key: Array, target: Target) -> Array:
        """A step of the packed parameters, as likely as its opposite."""
        raise NotImplementedError

    def further_moves(self, key: Array, target: Target, guide: Guide, state: Jointly) -> Jointly:
        return walk_ridges(key, target, guide, state) if target.responses.apart else state

    def cycles(self, target: Target, rate: float | None) -> int:
        """Of all the moves in one iteration: during warm-up, or after it at that `rate`."""
        wanted, most = next(aim for size, *aim in CYCLES if target.n_latent <= size)
        return 1 if rate is None else int(np.clip(np.ceil(wanted / rate), 1, most))
