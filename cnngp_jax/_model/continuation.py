"""What a finished fit or a checkpoint keeps of its job, and the way back to that job."""

from typing import NamedTuple

import jax
import numpy as np

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.posterior import Posterior
from cnngp_jax._model.priors import UnsavedPrior
from cnngp_jax._model.problem import Beliefs, regression_of
from cnngp_jax._model.schedule import Job
from cnngp_jax._sampling.assembly import assemble
from cnngp_jax._sampling.runner import Run
from cnngp_jax._sampling.target import Reference
from cnngp_jax._types import Array


class Continuation(NamedTuple):
    """With the observations, the geometries and the beliefs, all that the chains need to go on."""

    run: Run
    checks: tuple[int, ...]
    reference: Reference | None
    mimics: Array | None  # of the first field, where the warm-up has learned them


def pause(job: Job) -> Continuation:
    target = job.target
    learned = target.reference is not None and not job.run.chains[0].position.tau_sq
    mimics = target.fields[0].mimics if learned else None
    return Continuation(job.run, job.checks, target.reference, mimics)


def resume(
    paused: Continuation,
    observations: Observations,
    geometries: tuple[Geometry, ...],
    beliefs: Beliefs,
) -> Job:
    graph, site_index = geometries[0]._graph, geometries[0].site_index
    latent = bool(paused.run.chains[0].position.w)
    target, basis = assemble(regression_of(observations, site_index, beliefs), graph, latent)
    for k, geometry in enumerate(geometries):
        target = target.with_field(k, sharing=geometry._sharing)
    if paused.mimics is not None:
        target = target.with_field(0, mimics=paused.mimics)
    clusterings = tuple(geometry.clustering for geometry in geometries)
    target = target._replace(reference=paused.reference)
    return Job(graph, site_index, beliefs, basis, target, clusterings, paused.run, paused.checks)


def require_saved(beliefs: Beliefs) -> None:
    def is_unsaved(node: object) -> bool:
        return isinstance(node, UnsavedPrior)

    for prior in filter(is_unsaved, jax.tree.leaves(beliefs, is_leaf=is_unsaved)):
        raise ValueError(
            f"A file cannot hold the prior {prior.name}, so this loaded fit cannot be extended. "
            "Fit with a checkpoint, and call fit again with it and more draws."
        )


def without_draws_of_w(paused: Continuation) -> Continuation:
    """For a fit, whose posterior holds them already."""
    chains = tuple(chain._replace(totals=None) for chain in paused.run.chains)
    return paused._replace(run=paused.run._replace(chains=chains, kept=()))


def with_draws_of_w(job: Job, posterior: Posterior) -> Job:
    if posterior.w is None or posterior.totals is None:
        return job
    sites = job.graph.site_of_slot
    # The totals are linear in their start, so each chain may go on from those of all chains.
    totals = posterior.totals.at(sites)
    chains = tuple(chain._replace(totals=totals) for chain in job.run.chains)
    kept = tuple(w[..., sites] for w in np.moveaxis(posterior.w, 1, 0))
    return job._replace(run=job.run._replace(chains=chains, kept=kept))
