"""Advance one chain by a stretch of iterations. A pure function, so it can run anywhere."""

import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._sampling import gibbs, marginal
from cnngp_jax._sampling.adaptation import Outcome, Proposal, adapt
from cnngp_jax._sampling.generator import make_key
from cnngp_jax._sampling.moments import Totals, add_draw
from cnngp_jax._sampling.program import Program, flatten, unflatten
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array
from cnngp_jax._xla import with_entry

# At every such number of draws, what the state caches is computed afresh from the position.
REFRESH = 50


class Chain(NamedTuple):
    """All that a chain needs in order to go on."""

    seed: Array  # (2,) uint32
    position: Position
    proposals: tuple[Proposal, ...]
    totals: Totals | None  # None where w is integrated out


class Trace(NamedTuple):
    """What is recorded at every iteration."""

    position: Position  # without w
    acceptance: Array  # the mean over the tuned moves
    failed: Array


class Stretch(NamedTuple):
    chain: Chain
    trace: Trace
    kept: tuple[Array, ...]  # (fields, n) w in float32
    seconds: float


class Programs(NamedTuple):
    init_state: Callable[..., Any]
    iterate: Callable[..., Any]


def compile_programs(target: Target, chain: Chain) -> Programs:
    """Only the first call for a shape takes long."""
    with jax.enable_x64(True):
        leaves, structure = flatten(target)
        shapes = jax.tree.map(jax.typeof, (tuple(leaves), chain))
        return _compile(structure, *shapes)


@lru_cache(maxsize=8)
def _compile(structure: Any, leaves: tuple[Any, ...], chain: Chain) -> Programs:
    init = Program(_init_state, structure, list(leaves), chain.position)
    carry = (init.results, chain.proposals, chain.totals)
    return Programs(init, Program(_iterate, structure, list(leaves), chain.seed, carry, 0, 0, 0, 0))


def advance(
    programs: Programs | None,
    target: Target,
    chain: Chain,
    start: int,
    stop: int,
    warmup: int,
    thin: int,
) -> Stretch:
    """Run iterations `start` to `stop`, keeping w at every `thin`-th draw after warm-up.

    Without `programs`, it compiles its own or finds them in a cache.
    """
    programs, began = programs or compile_programs(target, chain), time.perf_counter()
    traces, kept, state, room = [], [], None, _room_for_w(target)
    with jax.enable_x64(True):
        leaves = jax.device_put(flatten(target)[0])
        position, *tallies = jax.tree.map(jnp.array, chain[1:])
        while start < stop:
            if state is None or (start - warmup) % REFRESH == 0:
                state = None  # frees the old one first
                state = programs.init_state(leaves, position)
            end = min(stop, start + REFRESH - (start - warmup) % REFRESH)
            due = [i for i in range(max(start, warmup), end) if (i - warmup) % thin == 0]
            if len(due) >= room:
                due, end = due[:room], due[room - 1] + 1
            (state, *tallies), trace, w = programs.iterate(
                leaves, chain.seed, (state, *tallies), start, end, warmup, thin
            )
            position, count, start = state.position, end - start, end
            traces.append(jax.tree.map(lambda leaf, n=count: np.asarray(leaf)[:n].copy(), trace))
            kept += [draw.copy() for draw in np.asarray(w)[: len(due)] if draw.size]
        chain = Chain(chain.seed, *jax.device_get((position, *tallies)))
    trace = jax.tree.map(lambda *parts: np.concatenate(parts), *traces)
    return Stretch(chain, trace, tuple(kept), time.perf_counter() - began)


def transition(
    key: Array,
    target: Target,
    state: Any,
    proposals: tuple[Proposal, ...],
    iteration: Array,
    warmup: Array,
) -> tuple[Any, tuple[Proposal, ...], tuple[Outcome, ...]]:
    """One iteration. It tunes the proposals during warm-up only."""
    sampler = _sampler(target)
    state, outcomes = sampler.step(key, target, state, proposals)
    adapted = tuple(
        adapt(proposal, outcome, iteration, sampler.TARGET_ACCEPTANCE)
        for proposal, outcome in zip(proposals, outcomes, strict=True)
    )
    return state, jax.tree.map(partial(jnp.where, iteration < warmup), adapted, proposals), outcomes


def _room_for_w(target: Target) -> int:
    """The draws of w that one call can hand back. Each call has a cost of its own."""
    return int(np.clip(8_000_000 // (len(target.neighbors) * len(target.fields)), 4, REFRESH))


def _sampler(target: Target) -> Any:
    return gibbs if target.latent else marginal


@partial(jax.jit, static_argnums=0)
def _init_state(structure: Any, leaves: list[Array], position: Position) -> Any:
    target = unflatten(structure, leaves)
    return _sampler(target).init_state(target, position)


@partial(jax.jit, static_argnums=0, donate_argnames="carry")
def _iterate(
    structure: Any,
    leaves: list[Array],
    seed: Array,
    carry: Any,
    start: int,
    stop: int,
    warmup: int,
    thin: int,
) -> Any:
    target = unflatten(structure, leaves)

    def iterate(iteration: Array, loop: Any) -> Any:
        (state, proposals, totals), trace, kept, n_kept = loop
        key = jax.random.fold_in(make_key(seed), iteration)
        state, proposals, outcomes = transition(key, target, state, proposals, iteration, warmup)
        if totals is not None:
            weight = jnp.where(iteration < warmup, 0.0, 1 / (iteration - warmup + 1))
            totals = add_draw(totals, weight, state.position.w)
            # A draw that is not kept is overwritten by the next.
            kept = with_entry(kept, n_kept, jnp.stack(state.position.w).astype(kept.dtype))
            n_kept += (iteration >= warmup) & ((iteration - warmup) % thin == 0)
        record = Trace(
            state.position._replace(w=()),
            sum(outcome.acceptance for outcome in outcomes) / len(outcomes),
            jnp.any(jnp.stack([outcome.failed for outcome in outcomes])),
        )
        trace = jax.tree.map(
            lambda buffer, value: with_entry(buffer, iteration - start, value), trace, record
        )
        return (state, proposals, totals), trace, kept, n_kept

    blank = Trace(carry[0].position._replace(w=()), jnp.zeros(()), jnp.array(False))
    empty = jax.tree.map(lambda value: jnp.zeros((REFRESH, *value.shape), value.dtype), blank)
    shape = (_room_for_w(target), len(carry[0].position.w), len(target.neighbors))
    return lax.fori_loop(start, stop, iterate, (carry, empty, jnp.zeros(shape, jnp.float32), 0))[:3]
