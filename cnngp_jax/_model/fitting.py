"""`fit`: from a formula and a table to a posterior."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from joblib import Parallel, effective_n_jobs
from tqdm.auto import tqdm

from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.geometry import MAX_NEIGHBORS, Clustering, Geometry, connect
from cnngp_jax._approximation.leader import Leader
from cnngp_jax._model.frames import as_table
from cnngp_jax._model.memory import require_memory
from cnngp_jax._model.observations import observe
from cnngp_jax._model.posterior import collect
from cnngp_jax._model.priors import Priors, resolve_priors
from cnngp_jax._model.result import Fit
from cnngp_jax._model.space import find_space
from cnngp_jax._sampling.anchoring import Range, divergences, initial_sharing, reanchored
from cnngp_jax._sampling.chain import compile_programs
from cnngp_jax._sampling.pilot import run_pilot
from cnngp_jax._sampling.runner import Run, rough_seconds
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target, build_target
from cnngp_jax._sampling.transport import learn_reference
from cnngp_jax._types import Array, require_choice, require_count
from cnngp_jax.kernels import Exponential, Kernel

_CLUSTERINGS = {"anchored": Anchored, "leader": Leader, "exact": Exact}
_KERNELS = {"exponential": Exponential}
# Starting a process and compiling in it takes about this long.
_WORKER_START_SECONDS = 8.0
# The shares of the warm-up after which the anchor may move.
_ANCHOR_CHECKS = (0.2, 0.5, 0.9)


def fit(
    formula: str,
    data: Any,
    coords: Sequence[str] | str | None = None,
    *,
    lonlat: bool | None = None,
    crs: Any = None,
    kernel: str | Kernel = "exponential",
    neighbors: int = 15,
    family: str = "gaussian",
    clustering: str | Clustering = "anchored",
    priors: Priors | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    seed: int = 0,
    n_jobs: int = -1,
    progress: bool = True,
) -> Fit:
    """Fit y = X beta + w + noise, where w is a clustered nearest-neighbour Gaussian process.

    Args:
        formula: Such as `"height ~ cover + C(soil)"`. Rows with no response are left out.
        data: A pandas, Polars or GeoPandas frame, or an xarray grid.
        coords: The names of the coordinate columns, in any number of dimensions.
            By default a raster's or a geometry's own coordinates, else `("x", "y")`.
        lonlat: Whether the first two are longitude and latitude; distance is then the chord, in
            km. By default it is taken from the CRS, and false where there is none.
        crs: The coordinates' CRS, such as `"EPSG:28992"`, for data that do not carry one.
        kernel: The covariance of w.
        neighbors: m, the number of earlier sites that each site conditions on.
        family: The distribution of the response.
        clustering: `"anchored"`, `"leader"` (the paper's), `"exact"` (the NNGP), or such an object.
        priors: See `Priors`.
        chains: The number of chains.
        warmup: Iterations a chain that tune the sampler and are dropped.
        draws: Iterations a chain that are kept.
        seed: The same seed gives the same draws.
        n_jobs: Processes to run chains in; -1 for one a core, where that saves time.
        progress: Whether to show a progress bar.
    """
    require_choice("family", family, ("gaussian",))
    require_count("chains", chains, 1, 64)
    require_count("warmup", warmup, 0)
    require_count("draws", draws, 1)
    require_count("seed", seed, 0)
    if not isinstance(kernel, Kernel):
        require_choice("kernel", kernel, _KERNELS)
        kernel = _KERNELS[kernel]()
    if not isinstance(clustering, Clustering):
        require_choice("clustering", clustering, _CLUSTERINGS)
        clustering = _CLUSTERINGS[clustering]()
    anchor = getattr(clustering, "kernel", None)
    if anchor is not None and not kernel._same_kind(anchor):
        raise ValueError(f"The anchor {anchor} is another kind of kernel than {kernel}.")
    table = as_table(data)
    observations, _ = observe(formula, table, find_space(table, coords, lonlat, crs))
    require_memory(
        len(observations.response),
        require_count("neighbors", neighbors, 1, MAX_NEIGHBORS),
        len(observations.design.names),
        isinstance(clustering, Exact),
        chains,
        warmup + draws,
        min(chains, effective_n_jobs(n_jobs)),
    )
    timings = dict.fromkeys(("geometry", "compile", "warmup", "sampling"), 0.0)

    with _timed(timings, "geometry"):
        graph, site_index = connect(observations.points, neighbors)
    resolved = resolve_priors(
        Priors() if priors is None else priors,
        observations.design.names,
        observations.least_squares()[2],
        graph.points,
    )
    kernel = replace(kernel, sigma_sq=1.0, phi=resolved.guess["phi"])
    target, basis = build_target(
        observations.response,
        observations.matrix,
        graph,
        site_index,
        kernel,
        resolved.priors,
        resolved.beta_mean,
        resolved.beta_precision,
    )
    slot = np.arange(len(graph.points)) if target.slot is None else target.slot
    with _timed(timings, "warmup"):
        pilot = run_pilot(
            graph,
            slot,
            target.response,
            target.design,
            kernel,
            resolved.priors,
            resolved.guess,
        )
        rng = np.random.default_rng(seed)
        starts = [resolved.guess | pilot.dispersed(rng) for _ in range(chains)]
    with _timed(timings, "geometry"):
        plausible = Range.of(pilot.sample(sorted(target.correlation_priors)))
        sharing, clustering = initial_sharing(graph, target, clustering, plausible)
        target = target._replace(sharing=sharing)
    run = Run.start(target, [_position(target, slot, start) for start in starts], warmup, seed)

    seconds = rough_seconds(target) * (warmup + draws) * (chains - 1)
    workers = 1 if n_jobs == -1 and seconds < _WORKER_START_SECONDS else effective_n_jobs(n_jobs)
    with (
        Parallel(min(workers, chains)) as parallel,
        tqdm(total=warmup + draws, desc="compile", disable=not progress) as bar,
    ):
        with _timed(timings, "compile"):
            programs = compile_programs(target, run.chains[0])
        bar.set_description("warmup")
        for stop in (int(share * warmup) for share in _ANCHOR_CHECKS if share * warmup >= 20):
            with _timed(timings, "warmup"):
                run.advance_to(stop, programs, target, parallel, bar.update)
            with _timed(timings, "geometry"):
                recent = run.trace(stop // 2)
                moved = reanchored(graph, target, clustering, Range.of(recent.theta))
            if moved:
                target, clustering = target._replace(sharing=moved[0]), moved[1]
                with _timed(timings, "compile"):
                    programs = compile_programs(target, run.chains[0])
            with _timed(timings, "warmup"):
                typical = Position(None, *(leaf.mean(axis=(0, 1)) for leaf in recent[:4]))
                target = target._replace(reference=learn_reference(target, typical))
        for phase, stop in (("warmup", warmup), ("sampling", warmup + draws)):
            bar.set_description(phase)
            with _timed(timings, phase):
                run.advance_to(stop, programs, target, parallel, bar.update)

    posterior = collect(run, target, basis, graph)
    geometry = Geometry(site_index, clustering, graph, target.sharing)
    cost = divergences(graph, target, Range.of(run.trace(warmup).theta))
    fixed = [name for name, prior in resolved.priors.items() if prior is None]
    result = Fit(geometry, timings, observations, kernel, posterior, cost, fixed)
    result._warn_if_unreliable()
    return result


def _position(target: Target, slot: Array, values: dict[str, float]) -> Position:
    return Position(
        w=np.bincount(slot, target.response) / np.bincount(slot),
        beta=np.zeros(len(target.design)),
        theta=np.log([values[name] for name in sorted(target.correlation_priors)]),
        sigma_sq=np.float64(values["sigma_sq"]),
        tau_sq=np.float64(values["tau_sq"]),
    )


@contextmanager
def _timed(timings: dict[str, float], phase: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    timings[phase] += time.perf_counter() - start
