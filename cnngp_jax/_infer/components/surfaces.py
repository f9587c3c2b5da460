"""The moves of the variance surfaces. `_model/terms/surfaces.py` has the model.

Given w, a layer's spread is drawn with its factors integrated out, and then they are. Pairs are of
the process and the noise.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from cnngp_jax._gp.kernel import library_for
from cnngp_jax._infer.components.context import (
    ComponentMove,
    Context,
    SortedRows,
    can_rescale_errors,
)
from cnngp_jax._infer.steps import Outcome, Proposal, accept, either, hamiltonian_step
from cnngp_jax._infer.target import Effect, Position, Target
from cnngp_jax._model.parameters import Values
from cnngp_jax._model.terms.surfaces import Surfaces
from cnngp_jax._runtime.random import standard_gamma, standard_gammas
from cnngp_jax._runtime.types import Array, Floats, Ints
from cnngp_jax._runtime.xla import Static, stored, take

# A spread's prior is exponential, so that a layer can vanish.
_MEAN_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 0.3, 0.003, 0.6

# The trend's slopes are one multivariate t, so that they too vanish unless the data insist.
_FREEDOM, _SLOPE_SCALE = 3, 0.15

_LEAPS, _SPREAD_STEPS = 3, 2

SPREADS = "(spreads)"  # of the layers, among a position's values
_TYPICAL = ("sigma_sq", "tau_sq")


class OwnLayers(NamedTuple):
    """The occupied cells of the layers that scale only the process, or only the noise."""

    numbers: Array  # (layers,)
    places: Array  # (cells,) among the effects
    layer: Array  # (cells,) among `numbers`
    cells: Array  # (layers, n) of each slot, among those
    scale: Array  # (cells + layers + 1,) a guess at the sds in `SurfaceMoves._carrying_w`

    @classmethod
    def of(cls, widths: Ints, cells: Ints, numbers: Ints) -> "OwnLayers":
        starts, n = (np.cumsum(widths) - widths)[numbers], cells.shape[1]
        places, own, sizes = np.unique(starts[:, None] + cells[numbers], False, True, True)
        layer, own = np.searchsorted(starts, places, "right") - 1, own.reshape(-1, n)
        scale = (1 + 0.02 * np.r_[sizes, np.full(len(numbers) + 1, n)]) ** -0.5
        return cls(numbers, places, layer, own.astype(np.uint32), scale)


class Layers(NamedTuple):
    """Some of one width, along the first axis; or one of them."""

    cells: Array  # (n,) of each slot
    counts: Array  # (2, width) the sites and the rows in each cell
    applies: Array  # (2,) one or zero


class SurfaceMoves(NamedTuple):
    blocks: tuple[Layers, ...]
    own: tuple[OwnLayers, ...]  # a pair
    slot: Array | None  # (rows,); None if the noise has no surface
    share: Array  # (rows,) of each in its response
    trend: Array  # (slopes, n) of both log variances
    response: Static  # its number, which is its process's too, and its suffix

    @classmethod
    def of(cls, term: Surfaces, rows: SortedRows) -> "SurfaceMoves":
        mosaic = term.mosaic(rows.graph, rows.priors.forms[term.response], rows.priors.parameters)
        cells, applies = (
            mosaic.fitted_cells(),
            np.array([each[2:] for each in mosaic.layers], float),
        )
        blocks = []
        for width in dict.fromkeys(mosaic.widths):
            own = mosaic.widths == width
            counts = [
                [
                    np.bincount(each, minlength=width)
                    for each in (by_site, by_site[rows.slot[rows.own]])
                ]
                for by_site in cells[own]
            ]
            blocks.append(Layers(cells[own], np.array(counts, float), applies[own]))
        alone = [np.flatnonzero(applies[:, j] > applies[:, 1 - j]) for j in range(2)]
        pair = tuple(OwnLayers.of(mosaic.widths, cells, numbers) for numbers in alone)
        slot, response = (
            rows.slot if applies[:, 1].any() else None,
            Static([term.response, term.suffix]),
        )
        trend = np.ascontiguousarray(mosaic.fitted_trend().T)
        return cls(tuple(blocks), pair, slot, rows.own / rows.own.sum(), trend, response)

    def start(self) -> tuple[dict[str, Floats], Floats]:
        spreads = np.full(sum(len(block.cells) for block in self.blocks), _MEAN_SPREAD)
        return {self._name(SPREADS): spreads}, np.zeros(
            sum(each.counts[:, 0].size for each in self.blocks) + len(self.trend)
        )

    def effect(self, values: Values, effects: Array) -> Effect:
        process, noise = self._logarithms(effects)
        scale = None if self.slot is None else jnp.exp(noise)
        return Effect(None, scale, {self.response[0]: jnp.exp(process / 2)})

    def moves(self, target: Target) -> list[ComponentMove]:
        """Given w, the process's own layers are pinned by weak data, and the noise's by strong."""
        pinned = (target.guide is not None, can_rescale_errors(target))
        carrying = [j for j, own in enumerate(self.own) if pinned[j] and len(own.numbers)]
        moves = [
            ComponentMove(partial(self._carrying_w, j), self.own[j].scale.shape) for j in carrying
        ]
        for carried in (False, True)[: bool(count := len(self.trend)) * (1 + pinned[0])]:
            moves.append(ComponentMove(partial(self._tilting, carried), (count,)))
        return [*moves, ComponentMove(self._given_w)]

    def _name(self, bare: str) -> str:
        return bare + str(self.response[1])

    def _carrying_w(
        self, j: int, key: Array, context: Context, proposals: tuple[Proposal, ...]
    ) -> tuple[Position, list[Outcome]]:
        """Of one of the pair: its own log factors over their spreads, log spreads, and level."""
        own, effects, all_spreads = (
            self.own[j],
            context.effects,
            context.position.values[self._name(SPREADS)],
        )
        spreads, old, name = all_spreads[own.numbers], effects[own.places], self._name(_TYPICAL[j])
        changed = (
            context.rescaling_errors() if j else context.rescaling_innovations(self.response[0])
        )

        def moved(step: Array) -> tuple[Position, Array]:
            stretch = jnp.exp(step[len(old) : -1])
            spread = spreads * stretch
            new = stored(stretch[own.layer] * (old + spreads[own.layer] * step[: len(old)]))
            change = stored(sum((take(new - old, cells) for cells in own.cells), step[-1]))
            change = context.target.processes[0].sites.to_rows(change) if j else change
            position, density = changed(change)
            log_typical = jnp.log(position.values[name]) + jnp.mean(change)
            rate = spread**-2
            constant = (rate + 1) * jnp.log(rate) - gammaln(rate + 1) + jnp.log(spread)
            by_cell = constant[own.layer] - new - rate[own.layer] * (new + jnp.exp(-new))
            of_spreads = jnp.log(spread) + spread_log_prior(spread)
            density += (
                by_cell.sum()
                + of_spreads.sum()
                + context.target.parameters[name].log_prior(log_typical)
            )
            values = {
                name: jnp.exp(log_typical),
                self._name(SPREADS): jnp.asarray(all_spreads).at[own.numbers].set(spread),
            }
            return context.with_effects(
                position, values, jnp.asarray(effects).at[own.places].set(new)
            ), density

        step, outcome = hamiltonian_step(
            key, lambda x: moved(x)[1], own.scale, _LEAPS, proposals[0]
        )
        return moved(step)[0], [outcome]

    def _tilting(
        self, carried: bool, key: Array, context: Context, proposals: tuple[Proposal, ...]
    ) -> tuple[Position, list[Outcome]]:
        """The slopes of the trend, with w `carried` along or held."""
        (count, n), k = self.trend.shape, self.response[0]
        squares = stored(context.innovations(context.position.w[k], k) ** 2)
        following = context.rescaling_innovations(k)

        def moved(step: Array) -> tuple[Position, Array]:
            change = stored(step @ self.trend)
            position = following(change)[0] if carried else context.position
            noise = Effect(noise_scale=jnp.exp(self._of_rows(change)))
            density = context.target.with_effects([noise]).log_likelihood(position)
            if not carried:
                density -= jnp.sum(change + squares * jnp.exp(-change)) / 2
            effects = jnp.asarray(context.effects).at[-count:].add(step)
            density += (_FREEDOM + count) / 2 * jnp.log(slope_precision(effects[-count:]))
            return context.with_effects(position, {}, effects), density

        scale = jnp.full(count, (2 / n) ** 0.5)
        step, outcome = hamiltonian_step(key, lambda x: moved(x)[1], scale, 2, proposals[0])
        return moved(step)[0], [outcome]

    def _given_w(
        self, key: Array, context: Context, proposals: tuple[Proposal, ...]
    ) -> tuple[Position, list[Outcome]]:
        effects, (target, position, *_), k = context.effects, context, self.response[0]
        noise_key, *keys = jax.random.split(key, 1 + len(self.blocks))
        squares, noisy = context.innovations(position.w[k], k) ** 2, self.slot is not None
        errors = _noise_squares(noise_key, context, self.share > 0) if noisy else 0 * squares
        names = [self._name(name) for name in _TYPICAL[: 1 + noisy]]

        def log_prior(typical: Array) -> Array:
            return jnp.asarray(
                sum(target.parameters[n].log_prior(typical[j]) for j, n in enumerate(names))
            )

        def visit(
            carry: tuple[jax.Array, jax.Array], given: tuple[Array, Layers, Array, Array]
        ) -> tuple[tuple[jax.Array, jax.Array], tuple[Array, Array]]:
            """The draw moves the typical values with the products, and their priors judge it."""
            (squares, typical), (key, layer, spread, old) = carry, given
            draw_key, accept_key, level_key = jax.random.split(key, 3)
            sums = jnp.zeros_like(old).at[layer.cells].add(layer.applies @ squares) * jnp.exp(old)
            drawn, new = _draw_layer(draw_key, spread, layer.applies @ layer.counts, stored(sums))
            moved = typical + layer.applies * (layer.counts @ (new - old)) / layer.counts.sum(
                axis=1
            )
            accepted = accept(accept_key, log_prior(moved) - log_prior(typical))[0]
            spread, new, typical = stored(
                either(accepted, (drawn, new, moved), (spread, old, typical))
            )
            squares *= 1 + layer.applies[:, None] * take(stored(jnp.expm1(old - new)), layer.cells)
            return (squares, typical), (
                spread,
                _relevelled(level_key, spread, new, layer.counts[0] > 0),
            )

        typical = jnp.log(jnp.stack([position.values[names[j]] for j in (0, -1)]))
        carry, spreads, drawn = (
            (jnp.stack([squares, errors]), typical),
            position.values[self._name(SPREADS)],
            list[tuple[Array, Array]](),
        )
        for own_key, block, factors in zip(keys, self.blocks, self._by_block(effects), strict=True):
            count = len(factors)
            given = (jax.random.split(own_key, count), block, spreads[:count], factors)
            carry, found = lax.scan(visit, carry, given)
            spreads, drawn = spreads[count:], [*drawn, found]
        spreads, effects = (
            jnp.concatenate([each.ravel() for each in part]) for part in zip(*drawn, strict=True)
        )
        effects = jnp.append(effects, context.effects[len(effects) :])
        values = {name: jnp.exp(carry[1][j]) for j, name in enumerate(names)}
        process, noise = self._logarithms(effects)
        values[self._name("sigma_spread")] = jnp.sqrt(jnp.mean(process**2)) / 2
        values[self._name("tau_spread")] = jnp.sqrt(self.share @ noise**2) / 2
        values = {
            n: each
            for n, each in values.items()
            if n in target.parameters and (n not in names or target.parameters[n].sampled)
        }
        return context.with_effects(position, values | {self._name(SPREADS): spreads}, effects), []

    def _by_block(self, effects: Array) -> list[Array]:
        ends = np.cumsum([block.counts[:, 0].size for block in self.blocks])
        parts = zip(jnp.split(effects, ends)[:-1], self.blocks, strict=True)
        return [part.reshape(len(block.cells), -1) for part, block in parts]

    def _logarithms(self, effects: Array) -> tuple[Array, Array]:
        """Of the process's variance by slot, and of the noise's by row."""
        total = jnp.zeros(())
        for block, factors in zip(self.blocks, self._by_block(effects), strict=True):
            total += block.applies.T @ stored(jax.vmap(take)(factors, block.cells))
        process, noise = stored(total + effects[len(effects) - len(self.trend) :] @ self.trend)
        return process - process.mean(), self._of_rows(noise)

    def _of_rows(self, by_slot: Array) -> Array:
        noise = 0 * self.share if self.slot is None else take(by_slot, self.slot)
        return (self.share > 0) * (noise - self.share @ noise)


def spread_log_prior(spread: Array) -> Array:
    height = -spread / _MEAN_SPREAD - (spread / _MOST_SPREAD) ** 6
    allowed: Array = library_for(spread).where(spread > _LEAST_SPREAD, height, -np.inf)
    return allowed


def slope_precision(slopes: Array) -> Array:
    """Of the normal whose log density has the same gradient there as their prior's."""
    return (_FREEDOM + len(slopes)) / (_FREEDOM * _SLOPE_SCALE**2 + slopes @ slopes)


def _noise_squares(key: Array, context: Context, rows: Array) -> Array:
    """Of those rows' standardised noise, by site. Any known error is drawn, and taken out."""
    (target, position, *_), keys = context, jax.random.split(key)
    given = target.given(position.values)
    errors = target.residual(position) / jnp.sqrt(given["tau_sq"])
    errors = target.family.normal_errors(keys[0], errors, given)
    if "known_variance" in target.known:
        known = jnp.minimum(target.known["known_variance"] / given["tau_sq"], 1)
        fresh = jax.random.normal(keys[1], errors.shape)
        errors = jnp.sqrt(1 - known) * errors + jnp.sqrt(known) * fresh
    return target.processes[0].sites.sum_by_site(rows * errors**2)


def _draw_layer(key: Array, spread: Array, counts: Array, sums: Array) -> tuple[Array, Array]:
    """The spread by Metropolis with the factors integrated out, and then their logarithms."""
    step_key, accept_key, gamma_key = jax.random.split(key, 3)
    cells = jnp.sum(counts > 0)
    blur, error = 2 * cells / jnp.sum(counts), jnp.sqrt(0.5 / cells)

    def once(value: Array) -> Array:
        """XLA makes one kernel of a loop over few cells, and allows no barrier in it."""
        return stored(value) if len(sums) > 128 else value

    def step_size(spread: Array) -> Array:
        """About twice the posterior sd, were that the truth."""
        return 2.2 * error * (spread**2 + blur) / jnp.sqrt(spread**2 + error * blur)

    def attempt(
        carry: tuple[jax.Array, jax.Array], random: tuple[Array, Array]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        """The walk is on the whole line, and its size is the spread. It first stands still."""
        (old, before), (normal, own_key) = carry, random
        new = once(jnp.abs(old + normal * step_size(old)))
        rate = new**-2
        terms = gammaln(rate + 1 + counts / 2) - once(gammaln(rate + 1))
        terms -= (rate + 1) * jnp.log1p(sums / (2 * rate)) + counts / 2 * jnp.log(rate + sums / 2)
        after = terms.sum() + spread_log_prior(new)
        back = (normal * step_size(old) / step_size(new)) ** 2
        gain = after - before + (normal**2 - back) / 2 + jnp.log(step_size(old) / step_size(new))
        return either(accept(own_key, gain)[0], (jnp.asarray(new), after), carry), None

    normals = jax.random.normal(step_key, (1 + _SPREAD_STEPS,)).at[0].set(0)
    randoms = normals, jax.random.split(accept_key, len(normals))
    spread = lax.scan(attempt, (jnp.asarray(spread), jnp.array(-jnp.inf)), randoms)[0][0]
    gammas = standard_gammas(gamma_key, spread**-2 + 1 + counts / 2)
    return spread, stored(jnp.log((spread**-2 + sums / 2) / gammas))


def _relevelled(key: Array, spread: Array, log_factors: Array, occupied: Array) -> Array:
    """The data do not see a layer's common level, so it is drawn from its prior."""
    gamma = standard_gamma(key, (jnp.sum(occupied) * (spread**-2 + 1)))
    return log_factors + occupied * jnp.log(occupied @ jnp.exp(-log_factors) / (spread**2 * gamma))
