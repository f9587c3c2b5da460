"""Moves along a process's ridge, on which its decays fall as its variance rises.

Near sites cannot tell the points of a ridge apart, so w itself says hardly more of them than the
data do. With w held, a step needs no frame, and costs a tenth of a joint proposal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._infer.joint.guide import Guide
from cnngp_jax._infer.sampler import Factored, Jointly
from cnngp_jax._infer.steps import accept, follow_ridge
from cnngp_jax._infer.target import Process, Target, replaced
from cnngp_jax._model.packing import Covariance, decays_of
from cnngp_jax._runtime.random import standard_normal
from cnngp_jax._runtime.types import Array, Floats

# Steps of each process, and their size in posterior sds of its first decay.
_STEPS, _STRIDE = 6, 1.8
# Under factors the loadings are slower than any decay, and six would take half of an iteration.
_STEPS_OF_FACTORS = 2


def ridge_of(covariance: Covariance) -> Floats:
    """The direction of theta in which all decays grow alike."""
    shapes = [decays_of(angle)[1] for angle in covariance.turns]
    return np.array(["phi" in name and name not in shapes for name in covariance.sampled], float)


def walk_ridges(key: Array, target: Target, guide: Guide, state: Jointly) -> Jointly:
    """`state.factored` must be at the position's theta, and stays so."""
    sds, names = jnp.linalg.norm(guide.proposal.root, axis=1), target.packing.names
    count = _STEPS_OF_FACTORS if target.responses.shared[0] < target.n_responses else _STEPS
    for k, process in enumerate(target.processes):
        covariance = process.covariance
        if (ridge := ridge_of(covariance)).any():
            first = names.index(covariance.sampled[ridge.argmax()] + covariance.label)
            stride = _STRIDE * sds[first] * ridge
            state = _walk(jax.random.fold_in(key, k), process, k, state, stride, count)
    return state


def _walk(
    key: Array, process: Process, k: int, state: Jointly, stride: Array, count: int
) -> Jointly:
    covariance, w, variance = process.covariance, state.position.w[k], process.covariance.variance

    def attempt(number: Array, carry: tuple[Jointly, Array]) -> tuple[Jointly, Array]:
        (old, squares), (step_key, accept_key) = (
            carry,
            jax.random.split(jax.random.fold_in(key, number)),
        )
        before, last = old.position.values, old.factored[k]
        values = before | covariance.values_at(last.theta + stride * standard_normal(step_key))
        factors = process.factors(values)
        new_squares = jnp.sum(process.whiten(factors, w) ** 2)
        values[variance], gain = follow_ridge(
            covariance.parameters["sigma_sq"], before[variance], len(w), squares, new_squares
        )
        gain += factors.log_determinant - last.factors.log_determinant
        gain += covariance.log_prior(values) - covariance.log_prior(before)
        factored = Factored(last.filled, covariance.theta_of(values), factors)
        new = Jointly(old.position._replace(values=values), replaced(old.factored, k, factored))
        return lax.cond(accept(accept_key, gain)[0], lambda: (new, new_squares), lambda: carry)

    squares = jnp.sum(process.whiten(state.factored[k].factors, w) ** 2)
    return lax.fori_loop(0, count, attempt, (state, squares))[0]
