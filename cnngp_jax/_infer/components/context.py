"""What a component's moves are given, and the ways in which they can carry w along."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jax import lax

from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.sharing import Factors
from cnngp_jax._gp.substitution import inherited, times_transposed
from cnngp_jax._gp.whitening import whiten
from cnngp_jax._infer.steps import Outcome, Proposal
from cnngp_jax._infer.target import Effect, HasEffect, Position, Target, replaced
from cnngp_jax._model.model_priors import ModelPriors
from cnngp_jax._model.parameters import Values
from cnngp_jax._model.terms.base import TermRows
from cnngp_jax._runtime.types import Array, Bools, Floats, Ints
from cnngp_jax._runtime.xla import stored

# From a change in log variances to the position, and the log density there with the Jacobian.
Change: TypeAlias = Callable[[Array], tuple[Position, Array]]


class Context(NamedTuple):
    """Where a component's moves begin."""

    target: Target  # given the present values of all components
    position: Position
    number: int  # of the component
    factors: tuple[Factors, ...]  # by process, in that target

    @property
    def effects(self) -> Array:
        return self.position.effects[self.number]

    def with_effects(self, position: Position, values: Values, effects: Array) -> Position:
        return position.with_values(values)._replace(
            effects=replaced(position.effects, self.number, effects)
        )

    def sigma(self, k: int = 0) -> Array:
        return jnp.sqrt(self.position.values[self.target.processes[k].covariance.variance])

    def innovations(self, w: Array, k: int = 0) -> Array:
        """Of process k; standard normal under its prior."""
        return self.target.processes[k].whiten(self.factors[k], w) / self.sigma(k)

    def log_prior_of(self, w: Array) -> Array:
        """Of the first process, with a gradient that is several times cheaper than JAX's own."""
        innovations = self.innovations(held := lax.stop_gradient(w))
        pull = times_transposed(self.target.processes[0].sites, self.factors[0], innovations)
        return -(innovations @ innovations) / 2 - stored(pull / self.sigma()) @ (w - held)

    def rescaling_innovations(self, k: int) -> Change:
        """Change each site's conditional variance, and let w follow. It suits weak data."""
        sites, factors = self.target.processes[k].sites, self.factors[k]
        whitened = whiten(sites.neighbors, factors, self.position.w[k])

        def changed(log_variance: Array) -> tuple[Position, Array]:
            noise = whitened * jnp.exp(log_variance / 2)
            position = self.position.with_w(
                k, inherited(sites, factors.weights, noise / factors.inverse_sd)
            )
            return position, self.target.log_likelihood(position)

        return changed

    def rescaling_errors(self) -> Change:
        """Change each row's normal noise, and let w stretch each site's mean error with it.

        The less the noise, the more fully.
        """
        target, position, sites = self.target, self.position, self.target.processes[0].sites
        known = target.known.get("known_variance", 0)
        noise = position.values["tau_sq"] / target.noise_weights * jnp.ones_like(target.response)
        of_prior = self.factors[0].inverse_sd ** 2 / position.values["sigma_sq"]
        before = sites.sum_by_site(1 / (noise + known)) + of_prior
        errors = target.residual(position)
        means = sites.sum_by_site(errors) / sites.sum_by_site(1.0)
        noise, of_prior, before, errors, means = stored((noise, of_prior, before, errors, means))

        def changed(log_noise: Array) -> tuple[Position, Array]:
            precision = stored(1 / (noise * jnp.exp(log_noise) + known))
            stretch = stored(jnp.sqrt(before / (sites.sum_by_site(precision) + of_prior)))
            shift = (1 - stretch) * means
            of_rows = jnp.log(precision) - precision * (errors - sites.to_rows(shift)) ** 2
            w = position.w[0] + shift
            return position.with_w(0, w), of_rows.sum() / 2 + jnp.log(
                stretch
            ).sum() + self.log_prior_of(w)

        return changed

    def changing_noise(self) -> Change:
        """With w held."""

        def changed(log_noise: Array) -> tuple[Position, Array]:
            target = self.target.with_effects([Effect(noise_scale=jnp.exp(log_noise))])
            return self.position, target.log_likelihood(self.position)

        return changed


def can_rescale_errors(target: Target) -> bool:
    """The first process must be able to take over any site's error."""
    return target.family.quadratic and target.n_responses == 1


class ComponentMove(NamedTuple):
    update: Callable[[Array, Context, tuple[Proposal, ...]], tuple[Position, list[Outcome]]]
    sizes: tuple[int, ...] = ()  # of its Hamiltonian steps, each with a proposal and an outcome


class Movable(HasEffect, Protocol):
    def moves(self, target: Target) -> list[ComponentMove]: ...


class SortedRows(NamedTuple):
    """What a component is assembled from. All is in the sampler's order."""

    term: TermRows  # with no weight in the rows of other responses
    own: Bools  # the rows of its response
    design: Floats  # (p, rows)
    slot: Ints
    graph: Graph
    priors: ModelPriors
