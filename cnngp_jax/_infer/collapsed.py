"""The nearest-neighbour model for y itself, with w and beta integrated out.

With G the inner products of A [X, y], beta given the rest is normal with precision G_xx, and the
rest has the density |A| |G_xx|^-1/2 exp(-(G_yy - G_yx G_xx^-1 G_xy) / 2). NUTS samples that. At one
theta and noise ratio only sigma_sq is left, and no chain is needed.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import cho_solve

from cnngp_jax._gp.sharing import factorize
from cnngp_jax._gp.whitening import whiten_each
from cnngp_jax._infer.gibbs import draw_beta_step
from cnngp_jax._infer.sampler import FEW_SITES, Jointly, Sampler, State, Stepped
from cnngp_jax._infer.steps import Outcome, Proposal
from cnngp_jax._infer.target import Draws, Position, Target
from cnngp_jax._model.packing import Unbounded
from cnngp_jax._model.parameters import Parameter, Values
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import host_jit

_MOST_DOUBLINGS = 6
_DIFFERENCE = 1e-5
_SHORT_CHANCE, _SHORT_STEP = 0.15, 0.3

# The acceptance to aim at. Few sites leave the posterior curved, and a step costs them little.
_WANTED, _WANTED_IF_FEW = 0.8, 0.95

_GRID = 16_384


@dataclass(frozen=True)
class Nuts(Sampler):
    """For one process whose kernel holds the noise."""

    failure = "diverging"

    def first_proposals(
        self, target: Target, position: Position, plausible: Values
    ) -> tuple[Proposal, ...]:
        with jax.enable_x64(True):
            point, sample = (
                np.asarray(Unbounded(target.parameters).pack(each))
                for each in (position.values, plausible)
            )
        # A draw on the edge of a prior's support is infinitely far away on this scale.
        return (Proposal.of(0.5, point, np.clip(sample, point - 3, point + 3)),)

    def init(self, target: Target, position: Position) -> State:
        return Jointly(position)

    def step(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> Stepped:
        import blackjax  # Late, because importing it starts the JAX backend.

        (proposal,), position = proposals, state.position
        nuts_key, beta_key, luck_key = jax.random.split(key, 3)
        point = Unbounded(target.parameters).pack(position.values)
        outcome = Outcome(point, jnp.ones(()), jnp.array(False))
        if point.size:
            covariance = proposal.covariance + 1e-9 * jnp.eye(point.size)
            log_density = partial(_log_density, target, position.values)
            # A short step now and then frees a chain from where the usual one diverges.
            short = jax.random.uniform(luck_key) < _SHORT_CHANCE
            nuts = blackjax.nuts(
                log_density,
                jnp.exp(proposal.log_step) * jnp.where(short, _SHORT_STEP, 1),
                covariance,
                max_num_doublings=_MOST_DOUBLINGS,
            )
            moved, info = nuts.step(nuts_key, nuts.init(point))
            position = position.with_values(Unbounded(target.parameters).unpack(moved.position)[0])
            acceptance = jnp.nan_to_num(info.acceptance_rate)
            aim = _WANTED_IF_FEW if target.n_latent <= FEW_SITES else _WANTED
            wanted = jnp.where(short, acceptance, aim)
            outcome = Outcome(moved.position, acceptance, info.is_divergent, wanted)
        gram = whitened_gram(target, position.values)[0] / position.values["sigma_sq"]
        origin = jnp.zeros_like(position.beta)
        beta = draw_beta_step(beta_key, target, origin, gram[:-1, :-1], gram[:-1, -1])
        return Jointly(position._replace(beta=beta)), (outcome,)


def whitened_gram(target: Target, values: Values) -> tuple[Array, Array]:
    """The inner products of A [X, y] at unit sigma_sq, and the log determinant of A."""
    (process,) = target.processes
    factors = factorize(process.sharing, process.covariance.kernel_of(values), differentiable=False)
    vectors, neighbors = jnp.vstack([target.design, target.response]), process.sites.neighbors
    # XLA makes one kernel of so small a loop, and then fails on the barriers in it.
    if neighbors.size < 100:
        whitened = whiten_each(neighbors, factors, vectors)
    else:
        whitened = lax.map(partial(process.whiten, factors), vectors)
    return whitened @ whitened.T, factors.log_determinant


def _linearized_gram(target: Target, values: Values) -> tuple[Array, Array]:
    """`whitened_gram`, with forward differences for its derivatives.

    They take half the time of true ones, and NUTS is exact whatever gradient steers it.
    """
    covariance = target.processes[0].covariance
    here = lax.stop_gradient(theta := covariance.theta_of(values))
    points = here + _DIFFERENCE * jnp.eye(theta.size + 1, theta.size, -1)

    def linear(found: Array) -> Array:
        slopes = jnp.nan_to_num((found[1:] - found[0]) / _DIFFERENCE)
        return found[0] + jnp.tensordot(theta - here, slopes, 1)

    def gram_at(theta: Array) -> tuple[Array, Array]:
        own = covariance.values_at(theta)
        return whitened_gram(
            target, {**held, **own, "sigma_sq": jnp.ones(()), "tau_sq": own["noise_ratio"]}
        )

    held = lax.stop_gradient(values)
    gram, log_determinant = lax.map(gram_at, points)
    return linear(gram), linear(log_determinant)


def _log_density(target: Target, held: Values, point: Array) -> Array:
    own, log_prior = Unbounded(target.parameters).unpack(point)
    values = {**held, **own}
    log_prior += target.processes[0].covariance.joint_log_prior(values)
    gram, log_determinant = _linearized_gram(target, values)
    gram /= values["sigma_sq"]
    factor = jnp.linalg.cholesky(gram[:-1, :-1] + target.beta_precision)
    explained = solve_triangular(factor, gram[:-1, -1] + target.beta_shift, lower=True)
    squares = (
        gram[-1, -1] - explained @ explained + target.response.size * jnp.log(values["sigma_sq"])
    )
    return log_prior + log_determinant - jnp.sum(jnp.log(jnp.diag(factor))) - squares / 2


def draw_conjugate(
    target: Target, start: Values, shape: tuple[int, int], rng: np.random.Generator
) -> Draws:
    """Independent draws under a flat beta, at the correlation and the noise ratio of `start`."""
    with jax.enable_x64(True):
        gram = np.asarray(_whitened_gram(target, start)[0])
    if not np.isfinite(gram).all():
        raise ValueError("The covariance cannot be factored. Use a larger noise_ratio.")
    factor = np.linalg.cholesky(gram[:-1, :-1])
    mean, p = cho_solve((factor, True), gram[:-1, -1]), len(factor)
    values: dict[str, Array] = {name: np.full(shape, value) for name, value in start.items()}
    if (variance := target.parameters["sigma_sq"]).sampled:
        squares = gram[-1, -1] - mean @ gram[:-1, -1]
        values["sigma_sq"] = _draw_variance(
            variance, len(target.response) - p, squares, rng.random(shape)
        )
    values["tau_sq"] = values["sigma_sq"] * float(start["tau_sq"] / start["sigma_sq"])
    spread = rng.standard_normal((*shape, p)) @ np.linalg.inv(factor)
    return Draws(mean + np.sqrt(values["sigma_sq"])[..., None] * spread, values)


def _draw_variance(parameter: Parameter, count: int, squares: float, uniforms: Floats) -> Floats:
    """By inverting the distribution function, on a grid that closes in on the mass."""
    low, high = np.log(squares / count) + np.array([-60, 60])
    for _ in range(4):
        grid = np.linspace(low, high, _GRID)
        with jax.enable_x64(True):
            density = np.nan_to_num(_log_prior(parameter, grid), nan=-np.inf, neginf=-np.inf)
        density -= (count * grid + squares * np.exp(-grid)) / 2
        first, last = np.flatnonzero(density > density.max() - 30)[[0, -1]]
        low, high = grid[max(first - 1, 0)], grid[min(last + 1, _GRID - 1)]
    mass = cumulative_trapezoid(np.exp(density - density.max()), initial=0)
    return np.exp(np.interp(uniforms * mass[-1], mass, grid))


_whitened_gram, _log_prior = host_jit(whitened_gram), jax.jit(Parameter.log_prior)
