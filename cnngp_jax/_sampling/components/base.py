"""What every component provides. Given the components, the rest is a model like any other."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.sharing import Factors
from cnngp_jax._approximation.whitening import color
from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.state import Position, linear_predictor, log_likelihood
from cnngp_jax._sampling.substitution import times_transposed
from cnngp_jax._sampling.target import Effect, Target, replaced
from cnngp_jax._types import Array
from cnngp_jax._xla import stored

# From a change in log variances to the position, and the log density there with the Jacobian.
Change: TypeAlias = Callable[[Array], tuple[Position, Array]]


class Context(NamedTuple):
    """Where a component's moves begin."""

    target: Target  # given the present values of all components
    position: Position
    number: int  # of the component
    factors: Factors  # of the first process, in that target

    @property
    def values(self) -> tuple[Array, Array]:
        return self.position.scalars[self.number], self.position.effects[self.number]

    def with_values(self, position: Position, scalars: Array, effects: Array) -> Position:
        return position._replace(
            scalars=replaced(position.scalars, self.number, scalars),
            effects=replaced(position.effects, self.number, effects),
        )

    def innovations(self, w: Array) -> Array:
        """Of the first process; standard normal under its prior."""
        whitened = self.target.processes[0].whiten(self.factors, w)
        return whitened / jnp.sqrt(self.position.sigma_sq[0])

    def log_prior_of(self, w: Array) -> Array:
        """With a gradient in w that is several times cheaper than JAX's own."""
        innovations = self.innovations(held := lax.stop_gradient(w))
        pull = times_transposed(self.target.processes[0].sites, self.factors, innovations)
        pull = stored(pull / jnp.sqrt(self.position.sigma_sq[0]))
        return -(innovations @ innovations) / 2 - pull @ (w - held)

    def rescaling_innovations(self) -> Change:
        """Change each site's conditional variance, and let w follow. It suits weak data."""
        process = self.target.processes[0]
        whitened = process.whiten(self.factors, self.position.w[0])

        def changed(log_variance: Array) -> tuple[Position, Array]:
            noise = whitened * jnp.exp(log_variance / 2)
            position = self._with_w(
                color(process.sites.neighbors, process.sites.sequence, self.factors, noise)
            )
            return position, jnp.sum(log_likelihood(self.target, position))

        return changed

    def rescaling_errors(self) -> Change:
        """Change each row's normal noise, and let w stretch each site's mean error with it.

        The less the noise, the more fully.
        """
        target, position, sites = self.target, self.position, self.target.processes[0].sites
        known = 0 if target.known_variance is None else target.known_variance
        noise = position.tau_sq(0) / target.noise_weights * jnp.ones_like(target.response)
        of_prior = self.factors.inverse_sd**2 / position.sigma_sq[0]
        before = sites.sum_by_site(1 / (noise + known)) + of_prior
        errors = target.response - linear_predictor(target, position)
        means = sites.sum_by_site(errors) / sites.sum_by_site(1.0)
        noise, of_prior, before, errors, means = stored((noise, of_prior, before, errors, means))

        def changed(log_noise: Array) -> tuple[Position, Array]:
            precision = stored(1 / (noise * jnp.exp(log_noise) + known))
            stretch = stored(jnp.sqrt(before / (sites.sum_by_site(precision) + of_prior)))
            shift = (1 - stretch) * means
            of_rows = jnp.log(precision) - precision * (errors - sites.to_rows(shift)) ** 2
            w = position.w[0] + shift
            return self._with_w(w), of_rows.sum() / 2 + jnp.log(stretch).sum() + self.log_prior_of(
                w
            )

        return changed

    def changing_noise(self) -> Change:
        """With w held."""

        def changed(log_noise: Array) -> tuple[Position, Array]:
            target = self.target.given(Effect(noise_scale=jnp.exp(log_noise)))
            return self.position, jnp.sum(log_likelihood(target, self.position))

        return changed

    def _with_w(self, w: Array) -> Position:
        return self.position._replace(w=replaced(self.position.w, 0, w))


class Move(NamedTuple):
    update: Callable[[Array, Context, tuple[Proposal, ...]], tuple[Position, list[Outcome]]]
    sizes: tuple[int, ...] = ()  # of its Hamiltonian steps, each with a proposal and an outcome


class Component(Protocol):
    def moves(self, target: Target) -> list[Move]: ...
