"""The nearest-neighbour model for y itself: NUTS on the covariance, with beta integrated out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import constraints, transforms

from cnngp_jax._approximation.fields import MOST_FIELDS
from cnngp_jax._approximation.sharing import factorize
from cnngp_jax._approximation.whitening import whiten_each
from cnngp_jax._kernels.base import is_angle
from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.joint.sampler import FEW_SITES
from cnngp_jax._sampling.normal import draw_beta_step
from cnngp_jax._sampling.sampler import Tuning
from cnngp_jax._sampling.state import Draws, Position, State
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, Floats, Scalar

_MOST_DOUBLINGS = 6
_DIFFERENCE = 1e-5
_SHORT_CHANCE, _SHORT_STEP = 0.15, 0.3
# The acceptance to aim at. Few sites leave the posterior curved, and a step costs them little.
_WANTED, _WANTED_IF_FEW = 0.8, 0.95


@dataclass(frozen=True)
class Nuts:
    """A `Sampler`, for one process whose kernel holds the noise."""

    failure = "diverging"

    def prepare(self, target: Target) -> Target:
        return target

    def padded(self, target: Target) -> Target:
        return target.with_room(MOST_FIELDS)

    def first_proposals(
        self, target: Target, position: Position, plausible: Sequence[Mapping[str, Floats]]
    ) -> tuple[Proposal, ...]:
        priors = _sampled_priors(target).items()
        with jax.enable_x64(True):
            point = np.asarray(_coordinates(target, position))
            columns = [_bijection(name, prior).inv(plausible[0][name]) for name, prior in priors]
            sample = np.transpose(columns) if columns else point
        # A draw on the edge of a prior's support is infinitely far away on this scale.
        return (Proposal.of(0.5, point, np.clip(sample, point - 3, point + 3)),)

    def first_tuning(
        self, target: Target, typical: Position, plausible: Callable[[], list[Position]]
    ) -> Tuning:
        return Tuning()

    def tune(
        self, target: Target, recent: Draws, current: Sequence[Position], checks_left: int
    ) -> Tuning:
        return Tuning()

    def init(self, target: Target, position: Position) -> State:
        return State(position)

    def step(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> tuple[State, tuple[Outcome, ...]]:
        import blackjax  # Late, because importing it starts the JAX backend.

        (proposal,), position = proposals, state.position
        nuts_key, beta_key, luck_key = jax.random.split(key, 3)
        point = _coordinates(target, position)
        outcome = Outcome(point, jnp.ones(()), jnp.array(False))
        if point.size:
            covariance = proposal.covariance + 1e-9 * jnp.eye(point.size)
            log_density = partial(_log_density, target, position)
            # A short step now and then frees a chain from where the usual one diverges.
            short = jax.random.uniform(luck_key) < _SHORT_CHANCE
            nuts = blackjax.nuts(
                log_density,
                jnp.exp(proposal.log_step) * jnp.where(short, _SHORT_STEP, 1),
                covariance,
                max_num_doublings=_MOST_DOUBLINGS,
            )
            moved, info = nuts.step(nuts_key, nuts.init(point))
            position = _at(target, position, moved.position)[0]
            acceptance = jnp.nan_to_num(info.acceptance_rate)
            aim = _WANTED_IF_FEW if target.n_latent <= FEW_SITES else _WANTED
            wanted = jnp.where(short, acceptance, aim)
            outcome = Outcome(moved.position, acceptance, info.is_divergent, wanted)
        gram = whitened_gram(target, position.theta[0])[0] / position.sigma_sq[0]
        origin = jnp.zeros_like(position.beta)
        beta = draw_beta_step(beta_key, target, origin, gram[:-1, :-1], gram[:-1, -1])
        return State(position._replace(beta=beta)), (outcome,)


def _sampled_priors(target: Target) -> dict[str, dist.Distribution]:
    """In the order of NUTS's coordinates."""
    covariance = target.processes[0].covariance
    priors = covariance.priors | {"sigma_sq": covariance.variance_prior} | target.family_priors[0]
    return {name: prior for name, prior in sorted(priors.items()) if prior is not None}


def _bijection(name: str, prior: dist.Distribution) -> transforms.Transform:
    """From the real line onto what both the prior and the parameter allow."""
    lower, upper = (getattr(prior.support, end, None) for end in ("lower_bound", "upper_bound"))
    if not is_angle(name):
        lower = 0.0 if lower is None else jnp.maximum(lower, 0.0)
    if upper is None:
        return dist.biject_to(
            constraints.real if lower is None else constraints.greater_than(lower)
        )
    return dist.biject_to(
        constraints.less_than(upper) if lower is None else constraints.interval(lower, upper)
    )


def whitened_gram(target: Target, theta: Array) -> tuple[Array, Array]:
    """The inner products of A [X, y] at unit sigma_sq, and the log determinant of A."""
    (process,) = target.processes
    factors = factorize(process.sharing, process.covariance.kernel_at(theta), differentiable=False)
    vectors, neighbors = jnp.vstack([target.design, target.response]), process.sites.neighbors
    # XLA makes one kernel of so small a loop, and then fails on the barriers in it.
    if neighbors.size < 100:
        whitened = whiten_each(neighbors, factors, vectors)
    else:
        whitened = lax.map(partial(process.whiten, factors), vectors)
    return whitened @ whitened.T, factors.log_determinant


def _linearized_gram(target: Target, theta: Array) -> tuple[Array, Array]:
    """`whitened_gram`, with forward differences for its derivatives.

    They take half the time of true ones, and NUTS is exact whatever gradient steers it.
    """
    here = lax.stop_gradient(theta)
    points = here + _DIFFERENCE * jnp.eye(theta.size + 1, theta.size, -1)

    def linear(values: Array) -> Array:
        slopes = jnp.nan_to_num((values[1:] - values[0]) / _DIFFERENCE)
        return values[0] + jnp.tensordot(theta - here, slopes, 1)

    gram, log_determinant = lax.map(partial(whitened_gram, target), points)
    return linear(gram), linear(log_determinant)


def _coordinates(target: Target, position: Position) -> Array:
    values, priors = _values(target, position), _sampled_priors(target)
    return jnp.array([_bijection(name, prior).inv(values[name]) for name, prior in priors.items()])


def _values(target: Target, position: Position) -> dict[str, Array]:
    variances = {"sigma_sq": position.sigma_sq[0], "tau_sq": position.tau_sq(0)}
    return target.processes[0].covariance.values_at(position.theta[0]) | variances


def _at(target: Target, position: Position, point: Array) -> tuple[Position, Array]:
    """The position at NUTS's coordinates, and their log prior density."""
    values, log_prior = _values(target, position), jnp.zeros(())
    for free, (name, prior) in zip(point, _sampled_priors(target).items(), strict=True):
        transform = _bijection(name, prior)
        values[name] = transform(free)
        log_prior += prior.log_prob(values[name]) + transform.log_abs_det_jacobian(
            free, values[name]
        )
    values["noise_ratio"] = values["tau_sq"] / values["sigma_sq"]
    theta = (covariance := target.processes[0].covariance).theta(values)
    log_prior += covariance.order_log_prior(theta)
    sigma_sq, tau_sq = (Scalar(jnp.asarray(values[name])) for name in ("sigma_sq", "tau_sq"))
    position = position._replace(theta=(theta,), sigma_sq=(sigma_sq,))
    return position.with_parameter(0, "tau_sq", tau_sq), log_prior


def _log_density(target: Target, position: Position, point: Array) -> Array:
    position, log_prior = _at(target, position, point)
    gram, log_determinant = _linearized_gram(target, position.theta[0])
    gram /= position.sigma_sq[0]
    factor = jnp.linalg.cholesky(gram[:-1, :-1] + target.beta_precision)
    explained = solve_triangular(factor, gram[:-1, -1] + target.beta_shift, lower=True)
    squares = (
        gram[-1, -1] - explained @ explained + target.response.size * jnp.log(position.sigma_sq[0])
    )
    return log_prior + log_determinant - jnp.sum(jnp.log(jnp.diag(factor))) - squares / 2
