"""The paper's sampler: Gibbs for w and beta, and Metropolis for theta.

It serves one process under normal noise. Alone, those three moves mix slowly, since given w the
rest is pinned far more tightly than the data pin it. So each has a partner that moves w with it.
docs/method.md lists them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from cnngp_jax._gp.conditionals import Conditionals
from cnngp_jax._gp.lanes import lane_conditionals
from cnngp_jax._gp.sharing import Factors, distribute, localized
from cnngp_jax._gp.sweep import column_values, squared_norms, sweep
from cnngp_jax._gp.whitening import whiten_each
from cnngp_jax._infer.sampler import Operator, Swept
from cnngp_jax._infer.steps import (
    Outcome,
    Proposal,
    accept,
    draw_variance,
    either,
    follow_ridge,
    propose,
    slice_step,
)
from cnngp_jax._infer.target import Position, Process, Target
from cnngp_jax._infer.transport import reference_of, transport_ratio
from cnngp_jax._runtime.random import standard_normal
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import stored, take

# Where the data say little about each site, the sweep is a slow diffusion. So it overshoots more,
# and past this share of the precision coming from the prior, it is made twice.
_MOST_OVERSHOOT, _WEAK_DATA = 0.9, 0.7

# With less of its precision from the prior, w hardly moves, and only this walk holds a chain back.
_PINNED, _STEPS_IF_PINNED = 0.1, 3

# Near zero, log(tau_sq) has a long tail that one step seldom leaves. More cost next to nothing.
_SLICE_STEPS = 4

Move: TypeAlias = Callable[[Array, Target, Swept], Swept]


def gibbs_step(
    key: Array, target: Target, state: Swept, proposal: Proposal
) -> tuple[Swept, Outcome]:
    *keys, last = jax.random.split(key, len(MOVES) + 1)
    for own, move in zip(keys, MOVES, strict=True):
        state = move(own, target, state)
    return update_correlation(last, target, state, proposal)


def swept(target: Target, position: Position, factors: Factors) -> Swept:
    whitened = target.processes[0].whiten(factors, position.w[0])
    return Swept(position, build_operator(target, factors), whitened)


def build_operator(target: Target, factors: Factors) -> Operator:
    (process,), p = target.processes, len(target.design)
    vectors = jnp.vstack([process.site_design, reference_of(target).fields])
    if target.residuals is None:
        whitened = whiten_each(process.sites.neighbors, factors, vectors)
    else:
        plain = factors.inverse_sd * (1 if process.local_sd is None else process.local_sd)
        given = factors, -jnp.log(take(plain, process.sharing.representatives)), vectors
        whitened = target.residuals.whitened(process.sharing, process.sites.neighbors, *given)
    values = column_values(process.sites.columns, factors)
    design, norms = whitened[:p], squared_norms(process.sites.columns, values)
    products = lax.map(design.__matmul__, design)  # XLA's product of two such matrices is slow.
    return Operator(factors, values, norms, design, products, whitened[p:])


def update_w(key: Array, target: Target, state: Swept) -> Swept:
    sites, operator, share = target.processes[0].sites, state.operator, reference_of(target).share
    weights = _row_precision(target, state)
    precision = sites.sum_by_site(weights)

    def once(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, whitened = carry
        # Single precision is ample for noise, and takes less than half the time.
        noise = jax.random.normal(jax.random.fold_in(key, number), w.shape, jnp.float32)
        change, whitened = sweep(
            sites.columns,
            operator.column_values,
            operator.column_norms,
            whitened,
            state.position.values["sigma_sq"],
            precision,
            pull=sites.sum_by_site(weights * target.residual(state.position.with_w(0, w))),
            noise=stored(noise),
            overshoot=stored(jnp.asarray(_MOST_OVERSHOOT * share**3)),
        )
        return w + change, whitened

    start = (state.position.w[0], state.whitened)
    w, whitened = lax.fori_loop(0, 1 + jnp.int32(share > _WEAK_DATA), once, start)
    return Swept(state.position.with_w(0, w), operator, whitened)


def update_coefficients(key: Array, target: Target, state: Swept) -> Swept:
    """beta given w. It moves the coefficients of covariates that vary quickly in space."""
    beta, weights, design = state.position.beta, _row_precision(target, state), target.design
    precision = weights * jnp.eye(len(beta)) if weights.ndim == 0 else weights * design @ design.T
    pull = design @ (weights * target.residual(state.position))
    return state.with_beta(beta + draw_beta_step(key, target, beta, precision, pull))


def exchange_coefficients(key: Array, target: Target, state: Swept) -> Swept:
    """beta given X beta + w. It moves the intercept and smooth covariates, which w can imitate."""
    (process,), (position, operator, whitened) = target.processes, state
    precision = operator.design_products / position.values["sigma_sq"]
    pull = operator.whitened_design @ whitened / position.values["sigma_sq"]
    if process.sites.slot is not None:  # The data see how a covariate differs within a site.
        within = target.design - process.sites.to_rows(process.site_design.T).T
        weighted = _row_precision(target, state) * within
        precision += weighted @ within.T
        pull += weighted @ target.residual(position)
    step = draw_beta_step(key, target, position.beta, precision, pull)
    state = state.shifted(-step @ process.site_design, -step @ operator.whitened_design)
    return state.with_beta(position.beta + step)


def draw_beta_step(key: Array, target: Target, beta: Array, precision: Array, pull: Array) -> Array:
    """The change in beta, given the likelihood's precision and gradient at `beta`."""
    factor = jnp.linalg.cholesky(precision + target.beta_precision)
    pull = pull + target.beta_shift - target.beta_precision @ beta
    standard = solve_triangular(factor, pull, lower=True) + standard_normal(key, beta.shape)
    return solve_triangular(factor, standard, lower=True, trans=1)


def update_noise(key: Array, target: Target, state: Swept) -> Swept:
    """tau_sq given w. It mixes well where the noise is large."""
    return state._replace(position=with_noise_drawn(key, target, state.position, 0))


def with_noise_drawn(key: Array, target: Target, position: Position, g: int) -> Position:
    name, rows = "tau_sq" + target.responses.suffixes[g], jnp.ones_like(target.response)
    rows *= target.by_response(np.eye(target.n_responses)[g])
    squares = jnp.sum(rows * target.noise_weights * target.residual(position) ** 2)
    drawn = draw_variance(key, target.parameters[name], position.values[name], rows.sum(), squares)
    return position.with_values({name: drawn})


def rescale_noise(key: Array, target: Target, state: Swept) -> Swept:
    """tau and each site's mean error together, w following. It suits small noise."""
    (process,), values, noise = target.processes, state.position.values, target.parameters["tau_sq"]
    if not noise.sampled:
        return state
    sites, errors, weights = process.sites, target.residual(state.position), target.noise_weights
    site_errors = sites.sum_by_site(weights * errors) / sites.sum_by_site(weights)
    within_squares = jnp.sum(weights * (errors - sites.to_rows(site_errors)) ** 2)
    repeats, start = len(errors) - len(site_errors), jnp.log(values["tau_sq"])
    direction = process.whiten(state.operator.factors, site_errors)
    squares, along = state.whitened @ state.whitened, direction @ direction
    cross = state.whitened @ direction

    def follow(log_tau_sq: Array) -> tuple[Array, Array]:
        shift = -jnp.expm1((log_tau_sq - start) / 2)
        new_squares = squares + shift * (2 * cross + shift * along)
        variance = target.parameters["sigma_sq"]
        return follow_ridge(variance, values["sigma_sq"], direction.size, squares, new_squares)

    def log_density(log_tau_sq: Array) -> Array:
        # The Jacobian cancels one factor of 1 / tau for each site; repeated rows keep theirs.
        within = -(repeats * log_tau_sq + within_squares * jnp.exp(-log_tau_sq)) / 2
        return follow(log_tau_sq)[1] + within + noise.log_prior(log_tau_sq)

    def step(number: Array, point: Array) -> Array:
        return slice_step(jax.random.fold_in(key, number), log_density, point)

    log_tau_sq = lax.fori_loop(0, _SLICE_STEPS, step, start)
    shift = -jnp.expm1((log_tau_sq - start) / 2)
    state = state.shifted(shift * site_errors, shift * direction)
    return state.with_values(sigma_sq=follow(log_tau_sq)[0], tau_sq=jnp.exp(log_tau_sq))


def rescale_process(key: Array, target: Target, state: Swept) -> Swept:
    """w and sigma together. It mixes where the data say little about w, or sigma is near zero."""
    position, variance = state.position, target.parameters["sigma_sq"]
    if not variance.sampled:
        return state
    own, start = target.to_rows(position.values, position.w), jnp.log(position.values["sigma_sq"])
    weighted = _row_precision(target, state) * own
    pull, precision = weighted @ target.residual(position), weighted @ own

    def log_density(log_sigma_sq: Array) -> Array:
        stretch = jnp.expm1((log_sigma_sq - start) / 2)
        return stretch * (pull - stretch * precision / 2) + variance.log_prior(log_sigma_sq)

    log_sigma_sq = slice_step(key, log_density, start)
    stretch = jnp.expm1((log_sigma_sq - start) / 2)
    state = state.shifted(stretch * position.w[0], stretch * state.whitened)
    return state.with_values(sigma_sq=jnp.exp(log_sigma_sq))


def update_variance(key: Array, target: Target, state: Swept) -> Swept:
    """sigma_sq given w."""
    whitened, current = state.whitened, state.position.values["sigma_sq"]
    drawn = draw_variance(
        key, target.parameters["sigma_sq"], current, whitened.size, whitened @ whitened
    )
    return state.with_values(sigma_sq=drawn)


MOVES: tuple[Move, ...] = (
    *(update_w, update_coefficients, exchange_coefficients),
    *(update_noise, rescale_noise, transport_ratio, rescale_process, update_variance),
)


class _Walk(NamedTuple):
    """All that a proposal is judged by. The operator is rebuilt only where the walk ends."""

    theta: Array
    values: dict[str, Array]
    whitened: Array
    log_determinant: Array
    shared: Conditionals  # of the representatives, once a proposal has been accepted


def update_correlation(
    key: Array, target: Target, state: Swept, proposal: Proposal
) -> tuple[Swept, Outcome]:
    """theta by Metropolis, sigma_sq following along the ridge.

    A random walk slows in proportion to its dimension, so there are proposals for each.
    """
    (process,), (position, operator, whitened) = target.processes, state
    theta = process.covariance.theta_of(position.values)
    unmoved = Outcome(theta, jnp.ones(()), jnp.array(False))
    if not theta.size:
        return state, unmoved

    def attempt(number: Array, carry: tuple[_Walk, Outcome]) -> tuple[_Walk, Outcome]:
        return _step(jax.random.fold_in(key, number), process, position.w[0], carry[0], proposal)

    count, size = process.sharing.shapes.present.shape
    blank = Conditionals(jnp.zeros((count, size - 1)), jnp.zeros(count))
    start = _Walk(theta, position.values, whitened, operator.factors.log_determinant, blank)
    # The share is zero until the first check, when chains that still drift would cost many fields.
    steps = theta.size * jnp.where(reference_of(target).share < _PINNED, _STEPS_IF_PINNED, 1)
    end, outcome = lax.fori_loop(0, steps, attempt, (start, unmoved))

    def arrive(state: Swept) -> Swept:
        # Distributing again here spares the proposals from ever storing n by m weights.
        factors = stored(localized(distribute(process.sharing, end.shared), process.local_sd))
        moved = state.position._replace(values=end.values)
        return Swept(moved, build_operator(target, factors), end.whitened)

    return lax.cond(jnp.any(end.theta != theta), arrive, lambda same: same, state), outcome


def _step(
    key: Array, process: Process, w: Array, old: _Walk, proposal: Proposal
) -> tuple[_Walk, Outcome]:
    covariance, (proposal_key, accept_key) = process.covariance, jax.random.split(key)
    theta = propose(proposal_key, proposal, old.theta)
    values = old.values | covariance.values_at(theta)
    shared = lane_conditionals(covariance.kernel_of(values), process.sharing.shapes)
    factors = localized(distribute(process.sharing, shared), process.local_sd)
    whitened = process.whiten(factors, w)
    values["sigma_sq"], log_ratio = follow_ridge(
        covariance.parameters["sigma_sq"],
        values["sigma_sq"],
        whitened.size,
        old.whitened @ old.whitened,
        whitened @ whitened,
    )
    log_prior, usable = covariance.log_prior(values), jnp.isfinite(factors.log_determinant)
    log_ratio += log_prior - covariance.log_prior(old.values)
    log_ratio += factors.log_determinant - old.log_determinant
    accepted, chance = accept(accept_key, jnp.where(usable, log_ratio, -jnp.inf))
    walk = either(accepted, _Walk(theta, values, whitened, factors.log_determinant, shared), old)
    return walk, Outcome(walk.theta, chance, ~usable & jnp.isfinite(log_prior))


def _row_precision(target: Target, state: Swept) -> Array:
    return target.noise_weights / state.position.values["tau_sq"]
