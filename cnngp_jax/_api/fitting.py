"""`fit`: from a formula and a table to a posterior."""

import os
from dataclasses import replace

from cnngp_jax._api.covariates import with_covariates
from cnngp_jax._api.result import Fit
from cnngp_jax._approximation.geometry import MAX_NEIGHBORS, as_clustering, require_compatible
from cnngp_jax._evaluation.checks import warn_if_unreliable
from cnngp_jax._fitting.hurdle import split_priors
from cnngp_jax._fitting.methods.base import Method
from cnngp_jax._fitting.methods.table import method_named
from cnngp_jax._fitting.parts import fit_parts
from cnngp_jax._fitting.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._fitting.priors import Priors
from cnngp_jax._fitting.specification import (
    Specification,
    choose_kernel,
    choose_method,
    require_fit_for_time,
    settle_smoothness,
)
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.places.frames import as_table
from cnngp_jax._inputs.places.space import find_space
from cnngp_jax._inputs.screening import observe
from cnngp_jax._inputs.zeros import presence_formula
from cnngp_jax._io.reading.origins import files_of
from cnngp_jax._io.saved.checkpoint import CheckpointFile
from cnngp_jax._options import FitOptions, ModelOptions, takes
from cnngp_jax._types import Ints, require_count
from cnngp_jax._workers import sharing_out

_SHARED_WITH_PRESENCE = (
    *("data", "coords", "lonlat", "crs"),
    *("kernel", "anisotropy", "neighbors", "clustering", "time"),
)


@takes(FitOptions)
def fit(options: FitOptions) -> Fit:
    """Fit a regression with a spatial effect w, a clustered nearest-neighbour Gaussian process."""
    given = options
    options, checkpoints = with_covariates(options), [Checkpoint()] * 2
    if options.checkpoint is not None:
        checkpoints = list(map(CheckpointFile, checkpoint_paths(options.checkpoint)))
    if options.method is not None:
        checkpoints[0] = method_named(options.method).uses(checkpoints[0])
    specs = [spec for spec, _ in specify_parts(options, checkpoints[0].is_of_first_release())]
    method = method_named(specs[0].method)
    chains, rule = _plan(options, method)
    with sharing_out(rule.n_jobs):
        record = fit_parts(specs, chains, rule, checkpoints)
        warn_if_unreliable(record)
    return Fit(replace(record, inputs=files_of(given.data, covariates=given.covariates)))


def _plan(options: FitOptions, method: Method) -> tuple[Chains, StoppingRule]:
    automatic = isinstance(options.draws, str)
    if automatic and options.draws != "auto":
        raise ValueError(f"draws must be a whole number or 'auto', not {options.draws!r}.")
    warmup = None if automatic else method.usual_warmup
    chains = Chains(
        require_count("chains", options.chains, 1, 64),
        warmup if options.warmup is None else require_count("warmup", options.warmup, 0),
        require_count("seed", options.seed, 0),
    )
    given = options.min_ess, options.max_draws, options.n_jobs, options.progress
    if automatic:
        return chains, StoppingRule.automatic(*given)
    draws = method.usual_draws if options.draws is None else options.draws
    if options.draws is None and options.max_draws is not None:
        draws = min(method.usual_draws, require_count("max_draws", options.max_draws, 1))
    return chains, StoppingRule.of(require_count("draws", draws, 1), *given)


def checkpoint_paths(given: str | os.PathLike[str]) -> list[str]:
    """For the model, and for the presence that a hurdle adds to it."""
    return [os.fspath(given) + end for end in ("", ".presence")]


def specify_parts(
    options: ModelOptions, first_release: bool = False
) -> list[tuple[Specification, Ints]]:
    """As `specify`. Under a hurdle it is of the values above zero, and that of presence follows."""
    if not options.hurdle:
        return [specify(options, first_release)]
    positive, presence = split_priors(_priors(options))
    spec, rows = specify(replace(options, priors=positive), first_release)
    model = spec.observations.model
    of_presence = ModelOptions(
        presence_formula(options.formula, model.hurdle, model.family),
        **{name: getattr(options, name) for name in _SHARED_WITH_PRESENCE},
        family="binomial",
        priors=presence,
    )
    return [(spec, rows), specify(of_presence)]


def specify(options: ModelOptions, first_release: bool = False) -> tuple[Specification, Ints]:
    """Check the options that describe the model. Also returns the positions of the rows used."""
    priors = _priors(options)
    neighbors = require_count("neighbors", options.neighbors, 1, MAX_NEIGHBORS)
    table = as_table(options.data)
    model = Model.of(**{name: getattr(options, name) for name in Model._fields})
    space = find_space(table, options.coords, options.lonlat, options.crs)
    kernel, sample_nu = choose_kernel(
        options.kernel, options.anisotropy, len(space.coords), space.lonlat
    )
    kernel, priors = settle_smoothness(kernel, priors)
    clustering = as_clustering(options.clustering)
    require_compatible(clustering, kernel)
    if model.time is not None:
        require_fit_for_time(kernel, clustering, len(space.coords) + space.lonlat)
    observations, rows = observe(
        options.formula, table, space, model, kernel._isotropic, first_release
    )
    method = choose_method(options.method, observations, kernel, priors)
    return Specification(
        observations, kernel, sample_nu, neighbors, method, clustering, priors
    ), rows


def _priors(options: ModelOptions) -> Priors:
    if not isinstance(options.priors, Priors | None):
        raise TypeError(
            f"priors must be a Priors(...) object, not {type(options.priors).__name__}."
        )
    return options.priors or Priors()
