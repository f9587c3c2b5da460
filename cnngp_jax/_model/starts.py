"""Where chains start, and the approximation and proposals that they start with."""

from dataclasses import replace

import jax
import numpy as np

from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.geometry import Clustering
from cnngp_jax._approximation.host import host_site_conditionals
from cnngp_jax._kernels.noisy import Noisy
from cnngp_jax._model.problem import Problem
from cnngp_jax._sampling import marginal
from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.anchoring import Range, initial_sharing
from cnngp_jax._sampling.gibbs import recolored_fields, tuned_moves
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Gaussian, Target
from cnngp_jax._types import Array


def approximate(
    problem: Problem, clustering: Clustering, final: bool = True
) -> tuple[Target, list[Clustering]]:
    """The target with each field's clusters, over the range that its pilot finds plausible."""
    target, clusterings = problem.target, []
    for k, field in enumerate(target.fields):
        values, wanted = problem.plausible[k], clustering
        if (
            isinstance(clustering, Anchored)
            and clustering.kernel
            and isinstance(field.kernel, Noisy)
        ):
            wanted = replace(
                clustering, kernel=Noisy.around(clustering.kernel, np.median(values["noise_ratio"]))
            )
        plausible = Range.of(np.atleast_2d(problem.theta(k, values)))
        sharing, used = initial_sharing(problem.graph, field, wanted, plausible, final)
        target = target.with_field(k, sharing=sharing)
        clusterings.append(used)
    return target, clusterings


def position_at(problem: Problem, estimates: list[dict[str, float]]) -> Position:
    """`estimates` holds a point from each field's pilot."""
    target, count = problem.target, len(problem.residuals)
    values = [problem.values(k, each) for k, each in enumerate(estimates)]
    gaussian = isinstance(target.likelihood, Gaussian)
    w = [residual * (1 if gaussian else 0.5) for residual in problem.residuals]
    w += [np.zeros_like(w[0])] * (len(values) - count)
    return Position(
        w=tuple(w) if target.latent else (),
        beta=problem.beta,
        theta=tuple(problem.theta(k, each) for k, each in enumerate(values)),
        sigma_sq=tuple(np.float64(each["sigma_sq"]) for each in values),
        tau_sq=tuple(
            np.float64(each["noise_ratio"] * each["sigma_sq"])
            for each in values[: count * gaussian]
        ),
        loadings=np.eye(count) if count > 1 else None,
        dispersion=np.float64(values[0]["dispersion"]) if "dispersion" in values[0] else None,
    )


def _dispersed_start(
    problem: Problem, rng: np.random.Generator
) -> tuple[Position, tuple[Proposal, ...]]:
    fields = range(len(problem.target.fields))
    position = position_at(problem, [problem.pilot(k).dispersed(rng) for k in fields])
    if not problem.target.latent:
        return position, (_nuts_proposal(problem, position),)
    proposals = [
        _proposal(0.3, position.theta[k], problem.theta(k, problem.plausible[k])) for k in fields
    ]
    proposals += [proposals[k] for k in recolored_fields(problem.target)]
    single = _proposal(0.1, np.zeros(1), np.zeros(1))
    proposals += [single] * (len(tuned_moves(problem.target)) - len(proposals))
    return position, tuple(proposals)


def revived(target: Target, positions: list[Position]) -> list[Position]:
    """A chain that stands where the covariance cannot be factored could never move again.

    It takes the position of one that can, and its own random numbers part them.
    """
    alive = [position for position in positions if _is_alive(target, position)]
    if not alive:
        raise ValueError(
            "The covariance cannot be factored where any chain stands. Check that the kernel is "
            "positive definite for all that its priors allow, or use fewer neighbors."
        )
    return [each if any(each is other for other in alive) else alive[0] for each in positions]


def _is_alive(target: Target, position: Position) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(position)) and all(
        np.isfinite(host_site_conditionals(field.sharing, field.host_kernel_at(theta)).log_sd).all()
        for field, theta in zip(target.fields, position.theta, strict=True)
    )


def dispersed_starts(
    problem: Problem, target: Target, count: int, rng: np.random.Generator
) -> list[tuple[Position, tuple[Proposal, ...]]]:
    """Each can be factored under the `target`'s approximation."""
    positions, proposals = zip(*(_dispersed_start(problem, rng) for _ in range(count)), strict=True)
    return list(
        zip(revived(target, [*positions, typical_position(problem)]), proposals, strict=False)
    )


def typical_position(problem: Problem) -> Position:
    fields = range(len(problem.target.fields))
    return position_at(problem, [problem.pilot(k).step_from_mode(0.0) for k in fields])


def _proposal(step: float, point: Array, sample: Array) -> Proposal:
    deviations = np.atleast_2d(sample) - np.atleast_2d(sample).mean(axis=0)
    covariance = deviations.T @ deviations / len(deviations) + 1e-4 * np.eye(len(point))
    return Proposal(np.log(np.float64(step)), point, covariance)


def _nuts_proposal(problem: Problem, position: Position) -> Proposal:
    values, priors = problem.plausible[0], marginal.sampled_priors(problem.target)
    with jax.enable_x64(True):
        point = np.asarray(marginal.coordinates(problem.target, position))
        columns = [
            marginal.bijection(name, prior).inv(values[name]) for name, prior in priors.items()
        ]
        sample = np.transpose(columns) if columns else point
    # A draw on the edge of a prior's support is infinitely far away on this scale.
    return _proposal(0.5, point, np.clip(sample, point - 3, point + 3))
