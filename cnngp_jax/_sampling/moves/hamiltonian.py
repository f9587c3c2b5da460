"""w, by Hamiltonian steps in xi. The standard normal part of the motion is an exact rotation."""

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, capped_step
from cnngp_jax._sampling.joint.frame import combined, inner
from cnngp_jax._sampling.moves.parameters_with_w import Framed
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Fields, Target
from cnngp_jax._types import Array
from cnngp_jax._xla import stored

# A quarter turn would draw a standard normal afresh.
_ANGLE, _FEWEST_STEPS, _MOST_STEPS = 1.55, 2, 12
_WANTED = 0.75


def update_w_by_rotation(
    key: Array, target: Target, start: Framed, proposal: Proposal
) -> tuple[Position, Outcome]:
    position, frame, xi, log_density, *_ = start
    jitter_key, accept_key, *keys = jax.random.split(key, 2 + len(xi))
    longest, report = capped_step(proposal, _ANGLE / _FEWEST_STEPS, _WANTED)
    count = jnp.ceil(_ANGLE / longest - 1e-9)
    jitter, luck = jax.random.uniform(jitter_key, (2,))
    # A short step now and then gets a chain out of where the frame is poor.
    step = _ANGLE / count * (0.75 + 0.35 * jitter) * jnp.where(luck < 0.1, 0.25, 1)
    momentum = tuple(
        stored(jax.random.normal(own, part.shape, jnp.float32)).astype(part.dtype)
        for own, part in zip(keys, xi, strict=True)
    )

    def rotated(xi: Fields, momentum: Fields) -> tuple[Fields, Fields]:
        cos, sin = jnp.cos(step / 2), jnp.sin(step / 2)
        return (
            jax.tree.map(lambda x, p: cos * x + sin * p, xi, momentum),
            jax.tree.map(lambda x, p: cos * p - sin * x, xi, momentum),
        )

    def leap(_: Array, carry: tuple[Fields, Fields]) -> tuple[Fields, Fields]:
        xi, momentum = stored(rotated(*carry))
        gradient = frame.gradient(target, position._replace(w=frame.w_at(target, xi)))
        return rotated(xi, combined(momentum, step, jax.tree.map(jnp.add, gradient, xi)))

    xi, last = lax.fori_loop(0, jnp.minimum(count, _MOST_STEPS).astype(int), leap, (xi, momentum))
    w = frame.w_at(target, xi)
    gain = frame.log_density(target, position._replace(w=w)) - log_density
    acceptance = acceptance_chance(gain + (inner(momentum, momentum) - inner(last, last)) / 2)
    accepted = jax.random.uniform(accept_key) < acceptance
    w = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), w, position.w)
    return position._replace(w=w), report(acceptance)
