"""Variances that change over space: products of one factor from each layer of a `Mosaic`.

A layer's factors are inverse gamma with a mean of one, and a `spread` that is about the sd of their
logarithms. Each product is divided by its geometric mean, so sigma_sq and tau_sq are the typical
values. The effects are the log factors. The scalars are the sds of the two log local sds, and then
the spreads. Pairs are of the process and the noise.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from cnngp_jax._geometry.mosaic import Layer, Mosaic
from cnngp_jax._random.gamma import standard_gamma, standard_gammas
from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance
from cnngp_jax._sampling.components.base import Context, Move
from cnngp_jax._sampling.components.steps import hamiltonian_step
from cnngp_jax._sampling.scalar import exp_of, log_prior_of_log
from cnngp_jax._sampling.state import Position, linear_predictor, row_parameters
from cnngp_jax._sampling.target import Effect, SortedRows, Target
from cnngp_jax._types import Array, Floats, Ints, Scalar
from cnngp_jax._xla import stored, take

# A spread's prior is exponential, so that a layer can vanish.
_MEAN_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 0.3, 0.003, 0.6
_LEAPS, _SPREAD_STEPS = 3, 2


class SurfacesPrior(NamedTuple):
    layers: tuple[Layer, ...]

    def named(self, scalars: Array) -> dict[str, Array]:
        varies = np.any([layer[2:] for layer in self.layers], axis=0)
        names = enumerate(("sigma_spread", "tau_spread"))
        return {name: scalars[..., j] for j, name in names if varies[j]}

    def assembled(self, rows: SortedRows) -> "Surfaces":
        mosaic, blocks = Mosaic(rows.graph, rows.metric, self.layers), []
        cells, applies = (
            mosaic.fitted_cells(),
            np.array([layer[2:] for layer in self.layers], float),
        )
        for width in dict.fromkeys(mosaic.widths):
            own = mosaic.widths == width
            counts = [
                [np.bincount(each, minlength=width) for each in (by_site, by_site[rows.slot])]
                for by_site in cells[own]
            ]
            blocks.append(Layers(cells[own], np.array(counts, float), applies[own]))
        own = [np.flatnonzero(applies[:, j] > applies[:, 1 - j]) for j in range(2)]
        pair = tuple(OwnLayers.of(mosaic.widths, cells, numbers) for numbers in own)
        return Surfaces(tuple(blocks), pair, rows.slot if applies[:, 1].any() else None)


class OwnLayers(NamedTuple):
    """The occupied cells of the layers that scale only the process, or only the noise."""

    numbers: Array  # (layers,)
    places: Array  # (cells,) among the effects
    layer: Array  # (cells,) among `numbers`
    cells: Array  # (layers, n) of each slot, among those
    scale: Array  # (cells + layers + 1,) a guess at the sds in `Surfaces._carrying_w`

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


class Surfaces(NamedTuple):
    blocks: tuple[Layers, ...]
    own: tuple[OwnLayers, ...]  # a pair
    slot: Array | None  # (rows,); None if the noise has no surface

    def start(self) -> tuple[Floats, Floats]:
        spreads = np.full(sum(len(block.cells) for block in self.blocks), _MEAN_SPREAD)
        return np.r_[0, 0, spreads], np.zeros(sum(block.counts[:, 0].size for block in self.blocks))

    def effect(self, scalars: Array, effects: Array) -> Effect:
        process, noise = self._logarithms(effects)
        return Effect(
            noise_scale=None if self.slot is None else jnp.exp(noise), local_sd=jnp.exp(process / 2)
        )

    def moves(self, target: Target) -> list[Move]:
        """Given w, the process's own layers are pinned by weak data, and the noise's by strong."""
        pinned = (target.guide is not None, target.family.quadratic)
        carrying = [j for j, own in enumerate(self.own) if pinned[j] and len(own.numbers)]
        moves = [Move(partial(self._carrying_w, j), self.own[j].scale.shape) for j in carrying]
        return [*moves, Move(self._given_w)]

    def _carrying_w(
        self, j: int, key: Array, context: Context, proposals: tuple[Proposal, ...]
    ) -> tuple[Position, list[Outcome]]:
        """Of one of the pair: its own log factors over their spreads, log spreads, and level."""
        own, (scalars, effects), target = self.own[j], context.values, context.target
        process = target.processes[0]
        spreads, old = scalars[2 + own.numbers], effects[own.places]
        changed = context.rescaling_errors() if j else context.rescaling_innovations()

        def moved(step: Array) -> tuple[Position, Array]:
            stretch = jnp.exp(step[len(old) : -1])
            spread = spreads * stretch
            new = stored(stretch[own.layer] * (old + spreads[own.layer] * step[: len(old)]))
            change = stored(sum((take(new - old, cells) for cells in own.cells), step[-1]))
            if j == 0:
                position, density = changed(change)
                prior, typical = process.covariance.variance_prior, position.sigma_sq[0]
                typical = exp_of(jnp.log(typical) + jnp.mean(change))
                position = position._replace(sigma_sq=(typical, *position.sigma_sq[1:]))
            else:
                position, density = changed(change := process.sites.to_rows(change))
                prior = target.family_priors[0]["tau_sq"]
                typical = exp_of(jnp.log(position.tau_sq(0)) + jnp.mean(change))
                position = position.with_parameter(0, "tau_sq", typical)
            rate = spread**-2
            constant = (rate + 1) * jnp.log(rate) - gammaln(rate + 1) + jnp.log(spread)
            by_cell = constant[own.layer] - new - rate[own.layer] * (new + jnp.exp(-new))
            of_spreads = jnp.log(spread) + _log_prior(spread)
            density += by_cell.sum() + of_spreads.sum() + log_prior_of_log(prior, jnp.log(typical))
            values = (
                jnp.asarray(scalars).at[2 + own.numbers].set(spread),
                jnp.asarray(effects).at[own.places].set(new),
            )
            return context.with_values(position, *values), density

        step, outcome = hamiltonian_step(
            key, lambda x: moved(x)[1], own.scale, _LEAPS, proposals[0]
        )
        return moved(step)[0], [outcome]

    def _given_w(
        self, key: Array, context: Context, proposals: tuple[Proposal, ...]
    ) -> tuple[Position, list[Outcome]]:
        (scalars, effects), position = context.values, context.position
        noise_key, *keys = jax.random.split(key, 1 + len(self.blocks))
        squares = context.innovations(position.w[0]) ** 2
        noisy = self.slot is not None
        errors = _noise_squares(noise_key, context) if noisy else 0 * squares
        priors = (
            context.target.processes[0].covariance.variance_prior,
            context.target.family_priors[0]["tau_sq"] if noisy else None,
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
            gain = sum(map(log_prior_of_log, priors, moved)) - sum(
                map(log_prior_of_log, priors, typical)
            )
            accepted = jax.random.uniform(accept_key) < acceptance_chance(jnp.asarray(gain))
            pairs = ((drawn, spread), (new, old), (moved, typical))
            spread, new, typical = stored([jnp.where(accepted, *pair) for pair in pairs])
            squares *= 1 + layer.applies[:, None] * take(stored(jnp.expm1(old - new)), layer.cells)
            return (squares, typical), (
                spread,
                _relevelled(level_key, spread, new, layer.counts[0] > 0),
            )

        typical = jnp.log(jnp.stack([position.sigma_sq[0], position.tau_sq(0) if noisy else 1.0]))
        carry, spreads, drawn = (
            (jnp.stack([squares, errors]), typical),
            scalars[2:],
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
        position = position._replace(sigma_sq=(exp_of(carry[1][0]), *position.sigma_sq[1:]))
        position = position.with_parameter(0, "tau_sq", exp_of(carry[1][1])) if noisy else position
        sds = jnp.stack([jnp.sqrt(jnp.mean(each**2)) / 2 for each in self._logarithms(effects)])
        return context.with_values(position, jnp.concatenate([sds, spreads]), effects), []

    def _by_block(self, effects: Array) -> list[Array]:
        ends = np.cumsum([block.counts[:, 0].size for block in self.blocks])
        parts = zip(jnp.split(effects, ends[:-1]), self.blocks, strict=True)
        return [part.reshape(len(block.cells), -1) for part, block in parts]

    def _logarithms(self, effects: Array) -> tuple[Array, Array]:
        """Of the process's variance by slot, and of the noise's by row."""
        total = jnp.zeros(())
        for block, factors in zip(self.blocks, self._by_block(effects), strict=True):
            total += block.applies.T @ stored(jax.vmap(take)(factors, block.cells))
        process, noise = stored(total)
        noise = noise if self.slot is None else take(noise, self.slot)
        return process - process.mean(), noise - noise.mean()


def _log_prior(spread: Array) -> Array:
    return jnp.where(
        spread > _LEAST_SPREAD, -spread / _MEAN_SPREAD - (spread / _MOST_SPREAD) ** 6, -jnp.inf
    )


def _noise_squares(key: Array, context: Context) -> Array:
    """Of each row's standardised noise, by site. Its known error is drawn, and taken out."""
    target, position, keys = context.target, context.position, jax.random.split(key)
    parameters = row_parameters(target, position)
    errors = target.response - linear_predictor(target, position)
    errors = target.family.normal_errors(
        keys[0], errors / jnp.sqrt(parameters["tau_sq"]), parameters
    )
    if target.known_variance is not None:
        known = jnp.minimum(target.known_variance / parameters["tau_sq"], 1)
        errors = jnp.sqrt(1 - known) * errors + jnp.sqrt(known) * jax.random.normal(
            keys[1], errors.shape
        )
    return target.processes[0].sites.sum_by_site(errors**2)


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
        (old, before), (normal, uniform) = carry, random
        new = once(jnp.abs(old + normal * step_size(old)))
        rate = new**-2
        terms = gammaln(rate + 1 + counts / 2) - once(gammaln(rate + 1))
        terms -= (rate + 1) * jnp.log1p(sums / (2 * rate)) + counts / 2 * jnp.log(rate + sums / 2)
        after = terms.sum() + _log_prior(new)
        back = (normal * step_size(old) / step_size(new)) ** 2
        gain = after - before + (normal**2 - back) / 2 + jnp.log(step_size(old) / step_size(new))
        accepted = uniform < acceptance_chance(gain)
        return (jnp.where(accepted, new, old), jnp.where(accepted, after, before)), None

    normals = jax.random.normal(step_key, (1 + _SPREAD_STEPS,)).at[0].set(0)
    randoms = normals, jax.random.uniform(accept_key, normals.shape)
    spread = lax.scan(attempt, (jnp.asarray(spread), jnp.array(-jnp.inf)), randoms)[0][0]
    gammas = standard_gammas(gamma_key, spread**-2 + 1 + counts / 2)
    return spread, stored(jnp.log((spread**-2 + sums / 2) / gammas))


def _relevelled(key: Array, spread: Array, log_factors: Array, occupied: Array) -> Array:
    """The data do not see a layer's common level, so it is drawn from its prior."""
    gamma = standard_gamma(key, Scalar(jnp.sum(occupied) * (spread**-2 + 1)))
    return log_factors + occupied * jnp.log(occupied @ jnp.exp(-log_factors) / (spread**2 * gamma))
