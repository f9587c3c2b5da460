"""beta, while w gives way along fixed directions. It serves any family."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from cnngp_jax._approximation.whitening import whiten_each
from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, capped_step
from cnngp_jax._sampling.joint.frame import Frame, predictor_terms, slopes
from cnngp_jax._sampling.state import Position, linear_predictor, loading
from cnngp_jax._sampling.target import Fields, Target
from cnngp_jax._types import Array

_WANTED = 0.6


def shift_coefficients(
    key: Array,
    target: Target,
    frame: Frame,
    position: Position,
    directions: Fields,
    proposal: Proposal,
) -> tuple[Position, Outcome]:
    """The proposal leaves a normal approximation unchanged, and is exact for a normal response.

    `directions` holds for each process a (p, n) matrix: how far w falls as beta rises.
    """
    precision, within = jnp.asarray(target.beta_precision), jnp.asarray(target.design)
    pull = target.beta_shift - precision @ position.beta
    for k, (process, a) in enumerate(zip(target.processes, frame.priors, strict=True)):
        whitened = whiten_each(
            process.sites.neighbors, a, jnp.vstack([directions[k], position.w[k]])
        )
        products = whitened[:-1] @ whitened.T
        precision, pull = precision + products[:, :-1], pull + products[:, -1]
        within -= loading(target, position, k) * process.sites.to_rows(directions[k].T).T
    root = jnp.linalg.cholesky(precision + (frame.curvature * within) @ within.T)
    predictor = linear_predictor(target, position)
    angle, report = capped_step(proposal, jnp.pi / 2, _WANTED)

    def log_density_and_drift(step: Array) -> tuple[Array, Array]:
        moved = predictor + step @ within
        rows = predictor_terms(target, position, moved)
        gradient = pull - precision @ step + within @ slopes(target, position, moved)
        drift = (1 - jnp.cos(angle)) * solve_triangular(root, gradient, lower=True)
        return rows + step @ (pull - precision @ step / 2), drift

    noise_key, accept_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, position.beta.shape)
    before, drift = log_density_and_drift(jnp.zeros_like(noise))
    standard = drift + jnp.sin(angle) * noise
    step = solve_triangular(root, standard, lower=True, trans=1)
    after, drift = log_density_and_drift(step)
    back = (standard + drift) / jnp.sin(angle)
    acceptance = acceptance_chance(after - before + (noise @ noise - back @ back) / 2)
    step = jnp.where(jax.random.uniform(accept_key) < acceptance, step, 0)
    w = tuple(own - step @ each for own, each in zip(position.w, directions, strict=True))
    return position._replace(beta=position.beta + step, w=w), report(acceptance)
