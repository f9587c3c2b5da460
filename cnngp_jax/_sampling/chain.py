"""Advance one chain by a stretch of iterations. A pure function, so it can run anywhere."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._sampling.adaptation import Proposal, adapt
from cnngp_jax._sampling.generator import make_key
from cnngp_jax._sampling.gibbs import step
from cnngp_jax._sampling.moments import Totals, add_draw
from cnngp_jax._sampling.program import Program
from cnngp_jax._sampling.state import Position, State, init_state, residual
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array

_BUFFER = 64


class Chain(NamedTuple):
    """All that a chain needs in order to go on."""

    seed: Array  # (2,) uint32
    position: Position
    proposal: Proposal
    totals: Totals


class Trace(NamedTuple):
    """What is recorded at every iteration."""

    beta: Array
    theta: Array
    sigma_sq: Array
    tau_sq: Array
    acceptance: Array
    failed: Array


class Stretch(NamedTuple):
    chain: Chain
    trace: Trace
    kept: dict[int, Array]  # w in float32, by the number of the draw


class Programs(NamedTuple):
    init_state: Callable[..., State]
    iterate: Callable[..., Any]


def compile_programs(target: Target, chain: Chain) -> Programs:
    with jax.enable_x64(True):
        init = Program(_init_state, target, chain.position)
        carry = (init.results, chain.proposal, chain.totals)
        return Programs(init, Program(_iterate, target, chain.seed, carry, 0, 0, 0))


def advance(
    programs: Programs, target: Target, chain: Chain, start: int, stop: int, warmup: int, thin: int
) -> Stretch:
    """Run iterations `start` to `stop`, keeping w at every `thin`-th draw after warm-up."""
    traces: list[Trace] = []
    kept = {}
    with jax.enable_x64(True):
        target = jax.device_put(target)
        position, proposal, totals = jax.tree.map(jnp.array, chain[1:])
        carry = (programs.init_state(target, position), proposal, totals)
        while not traces or start < stop:
            next_kept = warmup + max(0, -(-(start - warmup) // thin)) * thin
            end = min(stop, start + _BUFFER, next_kept + 1)
            carry, trace = programs.iterate(target, chain.seed, carry, start, end, warmup)
            traces.append(Trace(*(np.asarray(leaf)[: end - start] for leaf in trace)))
            if end == next_kept + 1:
                kept[next_kept - warmup] = np.array(carry[0].position.w, dtype=np.float32)
            start = end
        state, proposal, totals = carry
        chain = Chain(chain.seed, *jax.device_get((state.position, proposal, totals)))
    return Stretch(chain, join_traces(traces), kept)


def join_traces(traces: list[Trace]) -> Trace:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *traces)


_init_state = jax.jit(init_state)


@partial(jax.jit, donate_argnames="carry")
def _iterate(
    target: Target,
    seed: Array,
    carry: tuple[State, Proposal, Totals],
    start: int,
    stop: int,
    warmup: int,
) -> tuple[tuple[State, Proposal, Totals], Trace]:
    key = make_key(seed)

    def record(position: Position, acceptance: Array, failed: Array) -> Trace:
        return Trace(*position[1:], acceptance, failed)

    def iterate(iteration: Array, loop: Any) -> Any:
        (state, proposal, totals), trace = loop
        state, outcome = step(jax.random.fold_in(key, iteration), target, state, proposal)
        position, warming = state.position, iteration < warmup
        adapted = adapt(proposal, position.theta, outcome.acceptance, iteration)
        proposal = jax.tree.map(partial(jnp.where, warming), adapted, proposal)
        errors = residual(target, position)
        log_likelihood = -(jnp.log(2 * np.pi * position.tau_sq) + errors**2 / position.tau_sq) / 2
        weight = jnp.where(warming, 0.0, 1 / (iteration - warmup + 1))
        totals = add_draw(totals, weight, position.w, log_likelihood)
        trace = jax.tree.map(
            lambda buffer, value: buffer.at[iteration - start].set(value),
            trace,
            record(position, *outcome),
        )
        return (state, proposal, totals), trace

    empty = jax.tree.map(
        lambda value: jnp.zeros((_BUFFER, *value.shape), value.dtype),
        record(carry[0].position, jnp.zeros(()), jnp.zeros((), dtype=bool)),
    )
    return lax.fori_loop(start, stop, iterate, (carry, empty))
