"""The moves of many responses' own parameters, which are too many for one proposal.

Given the processes, each response is a regression on its covariates and on them, so all move at
once and each is accepted by itself. What those steps would crawl along moves as a whole: a shared
process grows, or takes in some of another, while all loadings make up for it.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.whitening import whiten_each
from cnngp_jax._infer.sampler import Jointly
from cnngp_jax._infer.steps import accept, either, newton_step
from cnngp_jax._infer.target import Position, Target
from cnngp_jax._model.parameters import Parameter, Values
from cnngp_jax._runtime.random import standard_normal
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import stored

# Of a family's parameters: tries, and their size over the root of a response's rows. That spans
# what well and what hardly determined ones need, so that it takes no tuning.
_TRIES, _SHORTEST, _LONGEST = 3, 2.0, 30.0

# The new processes in terms of the old, the loadings, the variances, and eta.
Recombined: TypeAlias = tuple[jax.Array, Array, Array, Array]


class Stack:
    """Some sampled parameters as one vector, so that each kind of prior compiles once."""

    def __init__(self, target: Target, names: Sequence[object]) -> None:
        kinds = defaultdict[object, list[int]](list)
        rows = [target.parameters[name] if isinstance(name, str) else None for name in names]
        for place, row in enumerate(rows):
            if row is not None and row.sampled:
                kinds[jax.tree.structure(row)].append(place)
        self._names, self.free = names, np.isin(np.arange(len(names)), [*chain(*kinds.values())])
        self._groups = [
            (np.array(own), jax.tree.map(lambda *each: jnp.stack(each), *(rows[j] for j in own)))
            for own in kinds.values()
        ]

    def log_priors(self, values: Array) -> Array:
        """On the free scale; zero for one that is held."""
        return self._each(
            lambda row, x: row.log_prior(row.to_free(x)), values, jnp.zeros(len(values))
        )

    def units(self) -> Array:
        ones = jnp.ones(len(self._names))
        return self._each(lambda row, x: row.unit * x, ones, ones)

    def stepped(self, values: Array, steps: Array) -> Array:
        moved = self._each(Parameter.to_free, values, values) + steps
        return self._each(Parameter.from_free, moved, values)

    def named(self, values: Array) -> dict[str, Array]:
        return {str(self._names[j]): values[j] for j in np.flatnonzero(self.free).tolist()}

    def _each(self, function: Callable[[Parameter, Array], Array], x: Array, rest: Array) -> Array:
        for places, rows in self._groups:
            rest = jnp.asarray(rest).at[places].set(jax.vmap(function)(rows, x[places]))
        return rest


def shared_steps(target: Target, values: Values) -> jax.Array | None:
    """Of beta, those that a factor can stand in for. None where the processes can for any."""
    bases = target.responses.from_first
    if bases is None or len(target.processes) >= len(bases):
        return None
    steps = target.mixing(values).T[:, None, :, None] * jnp.transpose(bases, (2, 0, 1))
    return jnp.reshape(steps, (len(steps) * bases.shape[1], len(target.design)))


def update_responses(key: Array, target: Target, state: Jointly) -> Jointly:
    """`state.factored` must be at the position's theta."""
    keys, shared = jax.random.split(key, 3), target.processes[: target.responses.shared[0]]
    loadings = Stack(
        target,
        [name for row in zip(*(each.loadings for each in shared), strict=True) for name in row],
    )
    position = _each_regression(keys[0], target, loadings, state.position)
    position = _recombined(keys[1], target, loadings, state._replace(position=position))
    for number, name in enumerate(target.responses.parameters):
        position = _each_walk(jax.random.fold_in(keys[2], number), target, name, position)
    return state._replace(position=position)


def _by_response(target: Target, by_row: Array) -> Array:
    return (
        jnp.zeros((target.n_responses, *by_row.shape[1:])).at[target.responses.of_row].add(by_row)
    )


def _each_regression(key: Array, target: Target, loadings: Stack, position: Position) -> Position:
    mixing, design, count = (
        target.mixing(position.values),
        target.responses.own_design,
        target.n_responses,
    )
    assert design is not None
    p, free, predictor = (
        len(design),
        loadings.free.reshape(mixing.shape),
        stored(target.predictor(position)),
    )
    fields = (
        each.sites.to_rows(w) * target.by_response(jnp.asarray(own))
        for each, w, own in zip(target.processes, position.w, free.T, strict=False)
    )
    columns = stored(jnp.stack([*design, *fields], axis=1))
    of_beta = jnp.einsum("gigj->gij", target.beta_precision.reshape(count, p, count, p))
    widths = jnp.hstack([jnp.zeros((count, p)), loadings.units().reshape(mixing.shape) ** -2])
    precision = (widths[..., None] * np.eye(widths.shape[1])).at[:, :p, :p].add(of_beta)

    def log_priors(step: Array) -> Array:
        beta = position.beta.reshape(count, p) + step[:, :p]
        pull = target.beta_shift.reshape(count, p) - jnp.einsum("gij,gj->gi", of_beta, beta) / 2
        own = loadings.log_priors((mixing + step[:, p:]).ravel()).reshape(mixing.shape)
        return jnp.sum(beta * pull, axis=1) + jnp.sum(own, axis=1)

    def local(step: Array) -> tuple[Array, Array, Array]:
        change = jnp.sum(columns * step[target.responses.of_row], axis=1)
        height, slope, curvature = target.derivatives(position.values, predictor + change)
        products = curvature[:, None, None] * columns[:, :, None] * columns[:, None]
        return (
            _by_response(target, height) + log_priors(step),
            _by_response(target, slope[:, None] * columns)
            + jax.grad(lambda at: log_priors(at).sum())(step),
            _by_response(target, products) + precision,
        )

    step = newton_step(key, local, widths.shape, False)[0]
    moved = position.with_values(loadings.named((mixing + step[:, p:]).ravel()))
    return moved._replace(beta=position.beta + step[:, :p].ravel())


def _recombined(key: Array, target: Target, loadings: Stack, state: Jointly) -> Position:
    """Each process in turn takes in the others, and then changes its scale.

    Only the responses whose loadings are held feel it. Both steps are of groups of maps, so they
    are drawn as any other coordinates are (Liu and Sabatti 2000).
    """
    position, count = state.position, target.responses.shared[0]
    processes, values = target.processes[:count], position.values
    free, units = (
        jnp.asarray(each).reshape(-1, count) for each in (loadings.free, loadings.units())
    )
    variances = Stack(target, names := [each.covariance.variance for each in processes])
    w, start = jnp.stack(position.w[:count]), target.mixing(values)
    whitened = (
        whiten_each(each.sites.neighbors, own.factors, w)
        for each, own in zip(processes, state.factored, strict=False)
    )
    products, at_rows = (
        jnp.stack([each @ each.T for each in whitened]),
        processes[0].sites.to_rows(w.T).T,
    )

    def log_prior(mixing: Array) -> Array:
        return jnp.sum(loadings.log_priors(mixing.ravel()))

    def of_one(k: Array, carry: Recombined) -> Recombined:
        (blend, mixing, sigma_sq, predictor), keys = (
            carry,
            jax.random.split(jax.random.fold_in(key, k)),
        )
        own, rows = jax.nn.one_hot(k, count), blend @ at_rows
        others, gram = 1 - own, blend @ products[k] @ blend.T / sigma_sq[k]
        felt = stored(
            others[:, None] * rows * ((1 - free) * mixing[:, k, None])[target.responses.of_row].T
        )
        bend = others * others[:, None] * gram + jnp.diag(
            own + jnp.sum(free * (mixing[:, k, None] / units) ** 2, 0)
        )

        def sheared(step: Array) -> Array:
            return mixing - free * mixing[:, k, None] * others * step

        def priors(step: Array) -> Array:
            return (
                log_prior(sheared(step)) - (own + others * step) @ gram @ (own + others * step) / 2
            )

        def of_shear(step: Array) -> tuple[Array, Array, Array]:
            height, slope, curvature = target.derivatives(values, predictor + step @ felt)
            return (
                height.sum() + priors(step),
                felt @ slope + jax.grad(priors)(step),
                curvature * felt @ felt.T + bend,
            )

        step = others * newton_step(keys[0], of_shear, (count,), False)[0]
        blend, mixing, predictor = (
            blend.at[k].add(step @ blend),
            sheared(step),
            predictor + step @ felt,
        )
        held = stored(blend[k] @ at_rows * target.by_response(~free[:, k] * mixing[:, k]))

        def scaled(log_factor: Array) -> tuple[Array, Array]:
            return mixing * jnp.exp(-log_factor * own * free), sigma_sq * jnp.exp(
                2 * log_factor * own
            )

        def rest(log_factor: Array) -> Array:
            new, variance = scaled(log_factor)
            return (
                log_prior(new)
                + variances.log_priors(variance).sum()
                - log_factor * free[:, k].sum()
            )

        def of_scale(step: Array) -> tuple[Array, Array, Array]:
            height, slope, curvature = target.derivatives(
                values, predictor + jnp.expm1(step) * held
            )
            rise, bend = (
                jnp.exp(step) * held,
                1 + 2 * jnp.sum(own * free * (scaled(step[0])[0] / units) ** 2),
            )
            pull = rise @ slope + jax.grad(rest)(step[0])
            return (
                height.sum() + rest(step[0]),
                pull[None],
                (curvature @ rise**2 + bend)[None, None],
            )

        step = newton_step(keys[1], of_scale, (1,), False)[0][0] * jnp.asarray(variances.free)[k]
        return (
            blend.at[k].multiply(jnp.exp(step)),
            *scaled(step),
            predictor + jnp.expm1(step) * held,
        )

    first = jnp.eye(count), start, jnp.stack([values[n] for n in names]), target.predictor(position)
    blend, mixing, sigma_sq, _ = lax.fori_loop(0, count, of_one, first)
    moved = position.with_values(loadings.named(mixing.ravel()) | variances.named(sigma_sq))
    return moved._replace(w=(*(blend @ w), *position.w[count:]))


def _each_walk(key: Array, target: Target, name: str, position: Position) -> Position:
    """Of the family's parameter of that name."""
    names = [name + suffix for suffix in target.responses.suffixes]
    own, predictor = Stack(target, names), stored(target.predictor(position))
    sizes = _by_response(target, jnp.ones(len(predictor))) ** -0.5

    def heights(values: Array) -> Array:
        rows = target.log_densities(position.values | own.named(values), predictor)
        return _by_response(target, rows) + own.log_priors(values)

    def attempt(number: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.fold_in(key, number), 3)
        reach = _SHORTEST * (_LONGEST / _SHORTEST) ** jax.random.uniform(keys[0], sizes.shape)
        moved = own.stepped(
            old[0], (number > 0) * reach * sizes * standard_normal(keys[1], sizes.shape)
        )
        new = moved, heights(moved)
        return either(accept(keys[2], new[1] - old[1])[0], new, old)

    start = jnp.stack([position.values[each] for each in names]), jnp.full(len(names), -jnp.inf)
    return position.with_values(own.named(lax.fori_loop(0, 1 + _TRIES, attempt, start)[0]))
