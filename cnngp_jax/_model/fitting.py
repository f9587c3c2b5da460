"""`fit`: from a formula and a table to a posterior."""

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.geometry import (
    MAX_NEIGHBORS,
    Clustering,
    Geometry,
    as_clustering,
    require_compatible,
)
from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._kernels.matern import CLOSED_FORMS
from cnngp_jax._model.choices import choose_kernel, choose_method, choose_model
from cnngp_jax._model.frames import as_table
from cnngp_jax._model.memory import require_room_for
from cnngp_jax._model.posterior import Posterior, name_parameters
from cnngp_jax._model.priors import Priors, normal_prior
from cnngp_jax._model.problem import Request, pose
from cnngp_jax._model.result import Fit
from cnngp_jax._model.schedule import Goal, Timings, finish, set_goal, start_job, steps
from cnngp_jax._model.screening import observe
from cnngp_jax._model.space import find_space
from cnngp_jax._model.starts import approximate, typical_position
from cnngp_jax._sampling.anchoring import total_divergences
from cnngp_jax._sampling.conjugate import draw_conjugate
from cnngp_jax._sampling.runner import kept_per_chain
from cnngp_jax._types import require_count
from cnngp_jax._workers import count_workers, on_this_machine, one_blas_thread
from cnngp_jax.kernels import Kernel, Matern

# An iteration of NUTS costs and yields several of the Gibbs sampler's.
_WARMUP_AND_DRAWS = {"latent": (500, 1000), "response": (150, 300), "conjugate": (0, 1000)}
SAMPLING_OPTIONS = ("chains", "warmup", "seed", "checkpoint", *Goal._fields)


def fit(
    formula: str,
    data: Any,
    coords: Sequence[str] | str | None = None,
    *,
    lonlat: bool | None = None,
    crs: Any = None,
    kernel: str | Kernel = "exponential",
    anisotropy: str | None = None,
    neighbors: int = 15,
    family: str = "gaussian",
    trials: str | int | None = None,
    offset: str | None = None,
    varying: Sequence[str] = (),
    method: str | None = None,
    clustering: str | Clustering = "anchored",
    priors: Priors | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    min_ess: int | None = None,
    max_draws: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    n_jobs: int = -1,
    progress: bool = True,
) -> Fit:
    """Fit a regression with a spatial effect w, a clustered nearest-neighbour Gaussian process.

    Args:
        formula: Such as `"height ~ cover + C(soil)"`, or `"lead + zinc ~ dist"` for several
            responses. Rows with no response are left out.
        data: A pandas, Polars or GeoPandas frame, or an xarray grid.
        coords: The names of the coordinate columns, in any number of dimensions.
            By default a raster's or a geometry's own coordinates, else `("x", "y")`.
        lonlat: Whether the first two are longitude and latitude; distance is then the chord, in
            km. By default it is taken from the CRS, and false where there is none.
        crs: The coordinates' CRS, such as `"EPSG:28992"`, for data that do not carry one.
        kernel: `"exponential"`, `"matern"` (smoothness sampled), `"matern32"`, `"matern52"`,
            `"squared_exponential"`, `"spherical"`, such names joined by `+`, or a kernel object.
            An object gives the form: its variance, decays and angle are sampled.
        anisotropy: `"axes"` for a decay on each coordinate, `"rotated"` to turn the axes too.
        neighbors: m, the number of earlier sites that each site conditions on.
        family: `"gaussian"`, `"binomial"` (logit link) or `"negative_binomial"` (log link).
        trials: For the binomial, a column or a number. By default one.
        offset: For the negative binomial, a column on the log scale, or such as `"log(area)"`.
        varying: Coefficients that vary in space, each by a process of its own.
        method: `"latent"` samples w by Gibbs. `"response"` integrates it out and runs NUTS.
            `"conjugate"` holds the correlation and the noise ratio at one value and needs no
            chain. By default `"latent"`, or `"response"` for a smooth kernel where that applies.
        clustering: `"anchored"`, `"leader"` (the paper's), `"exact"` (the NNGP), or such an object.
        priors: See `Priors`.
        chains: The number of chains.
        warmup: Iterations a chain that tune the sampler and are dropped: 500, or 150 under NUTS.
        draws: Iterations a chain that are kept: 1000, or 300 under NUTS.
        min_ess: Go on past `draws` until every parameter has this many effective draws.
        max_draws: With `min_ess`, the most draws a chain. By default 20,000.
        checkpoint: A file that keeps the run's progress. If it exists, the run resumes from it.
        seed: The same seed gives the same draws, whatever `n_jobs` is.
        n_jobs: Processes to run chains in; -1 for one a core, where that saves time.
        progress: Whether to show a progress bar.
    """
    from cnngp_jax._io.checkpoint import is_of_first_release

    request, clustering = make_request(
        formula,
        data,
        coords,
        checkpoint is not None and method != "conjugate" and is_of_first_release(checkpoint),
        lonlat=lonlat,
        crs=crs,
        kernel=kernel,
        anisotropy=anisotropy,
        neighbors=neighbors,
        family=family,
        trials=trials,
        offset=offset,
        varying=varying,
        method=method,
        clustering=clustering,
        priors=priors,
    )
    conjugate = request.method == "conjugate"
    usual_warmup, usual_draws = _WARMUP_AND_DRAWS[request.method]
    chains, seed = require_count("chains", chains, 1, 64), require_count("seed", seed, 0)
    warmup = require_count("warmup", usual_warmup if warmup is None else warmup, 0)
    if draws is None and max_draws is not None:
        usual_draws = min(usual_draws, require_count("max_draws", max_draws, 1))
    draws = require_count("draws", usual_draws if draws is None else draws, 1)
    goal = set_goal(draws, min_ess, max_draws, n_jobs, progress)
    processes = count_workers(n_jobs, chains) if on_this_machine() and not conjugate else 1
    require_room_for(request, clustering, chains, warmup + draws, processes)
    with one_blas_thread():
        if conjugate:
            # The draws are independent, so their number is their effective number.
            draws = min(goal.max_draws, max(draws, -(-(min_ess or 0) // chains)))
            return _solve(request, clustering, (chains, draws), seed)
        start = {"chains": chains, "warmup": warmup, "seed": seed}
        return _sample(request, clustering, start, goal, checkpoint)


_DEFAULTS = fit.__kwdefaults__


def make_request(
    formula: str, data: Any, coords: Any = None, first_release: bool = False, /, **given: Any
) -> tuple[Request, Clustering]:
    """Check the arguments of `fit` that describe the model. Those left out take its defaults."""
    defaults = {
        name: value for name, value in (_DEFAULTS or {}).items() if name not in SAMPLING_OPTIONS
    }
    for name in given.keys() - defaults.keys():
        raise TypeError(
            f"{name!r} is not an argument that describes the model; those are {list(defaults)}."
        )
    options = SimpleNamespace(**defaults | given)
    priors = Priors() if options.priors is None else options.priors
    if not isinstance(priors, Priors):
        raise TypeError(f"priors must be a Priors(...) object, not {type(priors).__name__}.")
    neighbors = require_count("neighbors", options.neighbors, 1, MAX_NEIGHBORS)
    table = as_table(data)
    model = choose_model(options.family, options.varying, options.trials, options.offset)
    space = find_space(table, coords, options.lonlat, options.crs)
    kernel, sample_nu = choose_kernel(
        options.kernel, options.anisotropy, len(space.coords), space.lonlat
    )
    kernel, priors = _settle_smoothness(kernel, priors)
    clustering = as_clustering(options.clustering)
    require_compatible(clustering, kernel)
    observations, rows = observe(formula, table, space, model, kernel._isotropic, first_release)
    rows_per_site = len(rows) / len(distinct_sites(observations.points)[0])
    method = choose_method(
        options.method, model, observations.responses.shape[1], kernel, rows_per_site
    )
    return Request(observations, rows, kernel, sample_nu, neighbors, method, priors), clustering


def _settle_smoothness(kernel: Kernel, priors: Priors) -> tuple[Kernel, Priors]:
    """A fixed nu goes into the kernel, to use any closed form; a sampled one must not use it."""
    terms, fixed = kernel._terms(), isinstance(priors.nu, Real)
    if priors.nu is None or not any(isinstance(term, Matern) for term in terms):
        return kernel, priors
    nu = priors.nu if fixed else 1.0
    terms = [replace(term, nu=nu) if isinstance(term, Matern) else term for term in terms]
    kernel = sum(terms[1:], terms[0])
    kernel._check()
    closed = fixed and nu in CLOSED_FORMS
    return kernel, replace(priors, nu=None) if closed else priors


def _sample(
    request: Request,
    clustering: Clustering,
    start: dict[str, int],
    goal: Goal,
    path: str | os.PathLike[str] | None,
) -> Fit:
    timings, observations, checkpoint = Timings.zero(), request.observations, None
    if path is not None:
        from cnngp_jax._io.checkpoint import Checkpoint

        checkpoint = Checkpoint(path, observations, _settings(request, clustering) | start)
    with timings.of("geometry"):
        problem = pose(request)
        if checkpoint and checkpoint.exists:
            jobs = steps(checkpoint.resume(problem.beliefs, timings), goal, timings)
        else:
            jobs = steps(start_job(problem, clustering, **start), goal, timings)
    fixed = problem.fixed
    del problem  # A resumed job has its own copy of everything large.
    job = finish(checkpoint.guard(jobs, timings) if checkpoint else jobs)
    return Fit._of(job, observations, fixed, timings)


def _settings(request: Request, clustering: Clustering) -> dict[str, Any]:
    """All of the model that a checkpoint must share with the call that resumes it."""
    observations, priors = request.observations, request.priors
    beta = normal_prior(priors.beta, observations.coefficient_names)
    return observations.model._asdict() | {
        "formula": "".join(observations.formula.split()),
        "lonlat": observations.space.lonlat,
        "kernel": (request.kernel, request.sample_nu),
        "neighbors": request.neighbors,
        "method": request.method,
        "clustering": clustering,
        "priors": replace(priors, beta=beta),
    }


def _solve(request: Request, clustering: Clustering, shape: tuple[int, int], seed: int) -> Fit:
    timings = Timings.zero()
    with timings.of("geometry"):
        problem = pose(request)
    with timings.of("sampling"):
        # Anchoring at the only value that the parameters take is the exact NNGP.
        wanted = Exact() if isinstance(clustering, Anchored) else clustering
        target, (used,) = approximate(problem, wanted)
        start = typical_position(problem)
        draws = draw_conjugate(target, start, shape, np.random.default_rng(seed))
    kept = np.arange(min(kept_per_chain(len(target.response), shape[0]), shape[1]))
    named = name_parameters(draws, target, [""])
    result = Fit(
        dict(timings),
        (Geometry(problem.site_index, used, problem.graph, target.fields[0].sharing),),
        problem.beliefs,
        request.observations,
        Posterior(problem.basis.to_user(draws.beta), named, {}, kept, None, None),
        total_divergences(problem.graph, target, draws.theta),
        problem.fixed,
        None,
    )
    result._warn_if_unreliable()
    return result
