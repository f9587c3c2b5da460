"""Advance one chain by a stretch of iterations. A pure function, so it can run anywhere."""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._infer.sampler import Sampler, State
from cnngp_jax._infer.steps import Outcome, Proposal, adapt, either
from cnngp_jax._infer.target import Draws, Position, Target
from cnngp_jax._runtime.flattening import Structure, flatten, unflatten
from cnngp_jax._runtime.random import make_key
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.workers import both
from cnngp_jax._runtime.xla import compiler_options, with_entry

# At every such number of draws, what the state caches is computed afresh from the position.
REFRESH = 50


class Moments(NamedTuple):
    """Running summaries of w, which is too large to keep for every draw."""

    mean: Array
    variance: Array  # dividing by the count

    def at(self, sites: Array) -> "Moments":
        """In another order of the sites."""
        return Moments(self.mean[sites], self.variance[sites])

    def with_draw(self, value: Array, weight: Array) -> "Moments":
        """Welford's update. `weight` is one over the count of draws, this one included."""
        deviation = value - self.mean
        variance = (1 - weight) * (self.variance + weight * deviation**2)
        return Moments(self.mean + weight * deviation, variance)

    @classmethod
    def pooled(cls, chains: Sequence["Moments"]) -> "Moments":
        """Of all draws, from those of equally long chains."""
        means, variances = np.stack([np.stack(each) for each in chains], axis=1)
        return cls(means.mean(0), variances.mean(0) + means.var(0))


class Chain(NamedTuple):
    """All that a chain needs in order to go on."""

    seed: Array  # (2,) uint32
    position: Position
    proposals: tuple[Proposal, ...]
    w_moments: tuple[Moments, ...]


class Trace(NamedTuple):
    """What is recorded at every iteration."""

    draws: Draws
    acceptance: Array  # the mean over the tuned moves
    failed: Array


class Stretch(NamedTuple):
    chain: Chain
    trace: Trace
    kept: tuple[tuple[Floats, ...], ...]  # by draw, `Position.latent` in float32
    seconds: float


Compiled: TypeAlias = tuple[Sampler, Structure]  # of the target
Carry: TypeAlias = tuple[State, tuple[Proposal, ...], tuple[Moments, ...]]
Recorded: TypeAlias = tuple[Carry, Trace, tuple[Array, ...]]


class Programs(NamedTuple):
    init: Callable[..., State]
    iterate: Callable[..., Recorded]


def compile_programs(sampler: Sampler, target: Target, chain: Chain) -> Programs:
    """Only the first call for a shape takes long."""
    with jax.enable_x64(True):
        leaves, structure = flatten(target)
        shapes, layout = jax.tree.flatten(jax.tree.map(jax.typeof, (leaves, chain)))
        return _compile(sampler, structure, layout, tuple(shapes))


# It alone holds the programs. Each has up to 1,500 memory maps, and past 65,530 XLA crashes.
@lru_cache(maxsize=16)
def _compile(
    sampler: Sampler, structure: Structure, layout: Structure, shapes: tuple[Hashable, ...]
) -> Programs:
    static = (sampler, structure)
    leaves, chain = jax.tree.unflatten(layout, shapes)
    init = jax.jit(partial(_init, static)).lower(leaves, chain.position)
    options = compiler_options()
    carry = (init.out_info, chain.proposals, chain.w_moments)

    def iterate() -> jax.stages.Compiled:
        jitted = jax.jit(partial(_iterate, static), donate_argnames="carry")
        return jitted.lower(leaves, chain.seed, carry, 0, 0, 0, 0).compile(options)

    # Tracing holds the interpreter, and compiling does not.
    iterates, starts = both(iterate, partial(init.compile, options))
    return Programs(starts, iterates)


def advance(
    programs: Programs | None,
    target: Target,
    chain: Chain,
    start: int,
    stop: int,
    warmup: int,
    thin: int,
    sampler: Sampler,
) -> Stretch:
    """Run iterations `start` to `stop`, keeping w at every `thin`-th draw after warm-up.

    Without `programs`, it compiles its own or finds them in a cache.
    """
    programs, began = programs or compile_programs(sampler, target, chain), time.perf_counter()
    traces, kept, state, room = [], list[tuple[Floats, ...]](), None, _room_for_w(target)
    with jax.enable_x64(True):
        leaves = flatten(on_device(target))[0]
        position, *tallies = jax.device_put(chain[1:], may_alias=False)
        while start < stop:
            if state is None or (start - warmup) % REFRESH == 0:
                state = None  # frees the old one first
                state = programs.init(leaves, position)
            end = min(stop, start + REFRESH - (start - warmup) % REFRESH)
            due = [i for i in range(max(start, warmup), end) if (i - warmup) % thin == 0]
            if len(due) >= room:
                due, end = due[:room], due[room - 1] + 1
            (state, *tallies), trace, w = programs.iterate(
                leaves, chain.seed, (state, *tallies), start, end, warmup, thin
            )
            position, count, start = state.position, end - start, end
            traces.append(jax.tree.map(lambda leaf, n=count: np.asarray(leaf)[:n].copy(), trace))
            kept += [tuple(np.asarray(each)[i].copy() for each in w) for i in range(len(due))]
        chain = Chain(chain.seed, *jax.device_get((position, *tallies)))
    trace = jax.tree.map(lambda *parts: np.concatenate(parts), *traces)
    return Stretch(chain, trace, tuple(kept), time.perf_counter() - began)


def transition(
    sampler: Sampler,
    key: Array,
    target: Target,
    state: State,
    proposals: tuple[Proposal, ...],
    iteration: Array,
    warmup: Array,
) -> tuple[State, tuple[Proposal, ...], tuple[Outcome, ...]]:
    """One iteration. It tunes the proposals during warm-up only."""
    state, outcomes = sampler.step(key, target, state, proposals)
    adapted = tuple(
        adapt(proposal, outcome, iteration)
        for proposal, outcome in zip(proposals, outcomes, strict=True)
    )
    return state, either(iteration < warmup, adapted, proposals), outcomes


def on_device(target: Target) -> Target:
    """An array that several processes share is copied once, and none a second time."""
    leaves, structure = flatten(target)
    with jax.enable_x64(True):
        distinct = jax.device_put({id(leaf): leaf for leaf in leaves})
    return cast(Target, unflatten(structure, [distinct[id(leaf)] for leaf in leaves]))


def _recorded(target: Target, position: Position) -> Draws:
    return Draws(position.beta, {name: position.values[name] for name in target.parameters})


def _room_for_w(target: Target) -> int:
    """The draws of w that one call can hand back. Each call has a cost of its own."""
    return int(np.clip(32_000_000 // target.n_latent, 4, REFRESH))


def _init(static: Compiled, leaves: list[Array], position: Position) -> State:
    return static[0].init(unflatten(static[1], leaves), position)


def _iterate(
    static: Compiled,
    leaves: list[Array],
    seed: Array,
    carry: Carry,
    start: Array,
    stop: Array,
    warmup: Array,
    thin: Array,
) -> Recorded:
    sampler, target = static[0], unflatten(static[1], leaves)

    def iterate(iteration: Array, loop: tuple[Recorded, Array]) -> tuple[Recorded, Array]:
        ((state, proposals, moments), trace, kept), n_kept = loop
        key = jax.random.fold_in(make_key(seed), iteration)
        state, proposals, outcomes = transition(
            sampler, key, target, state, proposals, iteration, warmup
        )
        weight = jnp.where(iteration < warmup, 0.0, 1 / (iteration - warmup + 1))
        w = state.position.latent
        moments = tuple(
            own.with_draw(values, weight) for own, values in zip(moments, w, strict=True)
        )
        # A draw that is not kept is overwritten by the next.
        kept = jax.tree.map(
            lambda to, values: with_entry(to, n_kept, values.astype(to.dtype)), kept, w
        )
        n_kept += (iteration >= warmup) & ((iteration - warmup) % thin == 0)
        record = Trace(
            _recorded(target, state.position),
            jnp.asarray(sum(outcome.acceptance for outcome in outcomes) / len(outcomes)),
            jnp.any(jnp.stack([outcome.failed for outcome in outcomes])),
        )
        trace = jax.tree.map(
            lambda buffer, value: with_entry(buffer, iteration - start, value), trace, record
        )
        return ((state, proposals, moments), trace, kept), n_kept

    position = carry[0].position
    blank = Trace(_recorded(target, position), jnp.zeros(()), jnp.array(False))
    empty = jax.tree.map(lambda value: jnp.zeros((REFRESH, *value.shape), value.dtype), blank)
    room = tuple(jnp.zeros((_room_for_w(target), len(w)), jnp.float32) for w in position.latent)
    return lax.fori_loop(start, stop, iterate, ((carry, empty, room), 0))[0]
