"""`fit`: from a formula and a table to a posterior."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.geometry import MAX_NEIGHBORS, Clustering, Geometry
from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._kernels.matern import CLOSED_FORMS
from cnngp_jax._model.choices import choose_clustering, choose_kernel, choose_method, choose_model
from cnngp_jax._model.frames import as_table
from cnngp_jax._model.memory import require_memory
from cnngp_jax._model.observations import observe
from cnngp_jax._model.posterior import Posterior, collect, name_parameters
from cnngp_jax._model.priors import Priors
from cnngp_jax._model.problem import Problem, Request, pose
from cnngp_jax._model.result import Fit
from cnngp_jax._model.schedule import Sampling, Timings, run_chains
from cnngp_jax._model.space import find_space
from cnngp_jax._model.starts import approximate, position_at
from cnngp_jax._sampling.anchoring import Range, divergences
from cnngp_jax._sampling.conjugate import draw_conjugate
from cnngp_jax._sampling.runner import kept_draws_limit
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, require_count
from cnngp_jax.kernels import Kernel, Matern

# An iteration of NUTS costs and yields several of the Gibbs sampler's.
_WARMUP_AND_DRAWS = {"latent": (500, 1000), "response": (150, 300), "conjugate": (0, 1000)}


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
        seed: The same seed gives the same draws.
        n_jobs: Processes to run chains in; -1 for one a core, where that saves time.
        progress: Whether to show a progress bar.
    """
    request, clustering = make_request(
        formula,
        data,
        coords,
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
    observations, (usual_warmup, usual_draws) = (
        request.observations,
        _WARMUP_AND_DRAWS[request.method],
    )
    sampling = Sampling(
        require_count("chains", chains, 1, 64),
        require_count("warmup", usual_warmup if warmup is None else warmup, 0),
        require_count("draws", usual_draws if draws is None else draws, 1),
        require_count("seed", seed, 0),
        n_jobs,
        progress,
    )
    conjugate = request.method == "conjugate"
    require_memory(
        len(observations.matrix) * len(observations.labels),
        neighbors,
        len(observations.coefficient_names),
        isinstance(clustering, Exact),
        chains,
        sampling.warmup + sampling.draws,
        1 if conjugate else min(chains, effective_n_jobs(n_jobs)),
    )
    timings = Timings(geometry=0.0, compile=0.0, warmup=0.0, sampling=0.0)
    with timings.of("geometry"):
        problem = pose(request)
    if conjugate:
        with timings.of("sampling"):
            posterior, thetas, target, clusterings = _solve(problem, clustering, sampling)
    else:
        run, target, clusterings = run_chains(problem, clustering, sampling, timings)
        posterior = collect(run, target, problem.basis, problem.graph, observations.labels)
        thetas = run.trace(run.warmup).position.theta
    pairs = zip(target.fields, thetas, strict=True)
    center, tails = np.sum(
        [divergences(problem.graph, field, Range.of(theta)) for field, theta in pairs], axis=0
    )
    result = Fit(
        dict(timings),
        tuple(
            Geometry(problem.site_index, used, problem.graph, field.sharing)
            for field, used in zip(target.fields, clusterings, strict=True)
        ),
        tuple(field.kernel for field in target.fields),
        observations,
        posterior,
        (float(center), float(tails)),
        problem.fixed,
    )
    result._warn_if_unreliable()
    return result


_DEFAULTS = fit.__kwdefaults__


def make_request(
    formula: str, data: Any, coords: Any = None, **given: Any
) -> tuple[Request, Clustering]:
    """Check the arguments of `fit` that describe the model. Those left out take its defaults."""
    defaults = {
        name: value for name, value in (_DEFAULTS or {}).items() if name not in Sampling._fields
    }
    for name in given.keys() - defaults.keys():
        raise TypeError(
            f"{name!r} is not an argument that describes the model; those are {list(defaults)}."
        )
    options = SimpleNamespace(**defaults | given)
    priors, neighbors = options.priors, options.neighbors
    priors = Priors() if priors is None else priors
    if not isinstance(priors, Priors):
        raise TypeError(f"priors must be a Priors(...) object, not {type(priors).__name__}.")
    require_count("neighbors", neighbors, 1, MAX_NEIGHBORS)
    table, model = (
        as_table(data),
        choose_model(options.family, options.varying, options.trials, options.offset),
    )
    space = find_space(table, coords, options.lonlat, options.crs)
    kernel, sample_nu = choose_kernel(
        options.kernel, options.anisotropy, len(space.coords), space.lonlat
    )
    kernel, priors = _settle_smoothness(kernel, priors)
    clustering = choose_clustering(options.clustering, kernel)
    observations, rows = observe(formula, table, space, model, kernel._isotropic)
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


def _solve(
    problem: Problem, clustering: Clustering, sampling: Sampling
) -> tuple[Posterior, tuple[Array, ...], Target, list[Clustering]]:
    # Anchoring at the only value that the parameters take is the exact NNGP.
    target, clusterings = approximate(
        problem, Exact() if isinstance(clustering, Anchored) else clustering
    )
    start = position_at(problem, [problem.pilots[0].step_from_mode(0.0)])
    shape = (sampling.chains, sampling.draws)
    draws = draw_conjugate(target, start, shape, np.random.default_rng(sampling.seed))
    per_chain = max(1, kept_draws_limit(len(target.response)) // sampling.chains)
    posterior = Posterior(
        problem.basis.to_user(draws.beta),
        name_parameters(draws, target, [""]),
        {},
        np.arange(min(per_chain, sampling.draws)),
        None,
        None,
    )
    return posterior, draws.theta, target, clusterings
