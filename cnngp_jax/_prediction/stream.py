"""Draws of w at any number of new sites, a block at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._prediction.kriging import (
    FieldDraws,
    centered,
    krige_apart,
    krige_block,
    no_deviation,
)
from cnngp_jax._prediction.plan import (
    BLOCK_SIZE,
    known_neighbors,
    plan_block,
    renumbered,
    split_sites,
)
from cnngp_jax._prediction.seeds import fingerprint
from cnngp_jax._prediction.sheet import Sheet
from cnngp_jax._prediction.surfaces import SurfaceDraws
from cnngp_jax._prediction.weights import TOLERANCE, Skeleton, find_skeleton
from cnngp_jax._types import Floats, Ints
from cnngp_jax.kernels import Kernel

_FEW_SITES, _DEEP_SHARE, _MOST_DEEP, _DEEP_NEIGHBORS = 4096, 32, 1024, 90
_MANY = 100  # posterior draws, enough to carry the backbone's variance too


class SiteDraws(Protocol):
    """Gives rows of an array of shape (observed sites, K), in float32."""

    def __getitem__(self, sites: slice | Ints, /) -> Floats: ...


class FieldPosterior(NamedTuple):
    w: SiteDraws
    kernels: Kernel  # each parameter of shape (K,)
    surface: SurfaceDraws | None = None  # multiplies their variance

    def variance_at(self, points: Floats) -> Floats:
        typical = np.asarray(self.kernels.sigma_sq)
        return typical if self.surface is None else typical * self.surface.at(points)


class Settings(NamedTuple):
    neighbors: int
    joint: bool
    n_draws: int  # at least K
    seed: int
    same_site: float = 0.0  # a new site this near an observed one is that site
    block_size: int = BLOCK_SIZE
    metric: Floats | None = None  # neighbours are nearest among `points @ metric`
    n_jobs: int = 1
    progress: bool = False
    tolerance: float = TOLERANCE  # of interpolated weights, in conditional sds
    moments_only: bool = False  # whether no draws will be asked of the result
    sheet: Sheet | None = None  # a large grid, whose cells all new sites are


# Each call gives indices into the new points, and the draws there. It can run in any process.
Task = Callable[[], tuple[Ints, FieldDraws]]


def stream_tasks(
    observed: Floats, field: FieldPosterior, new: Floats, settings: Settings, stream: int = 0
) -> Iterator[tuple[Ints, Task]]:
    """For each block of the distinct points `new`, their indices and the task that draws them.

    Streams with other numbers draw independently, in the same blocks.
    """
    within = max(2 * settings.same_site, 1e-100)  # A bound makes the search far shorter.
    distance, nearest = KDTree(observed).query(new, distance_upper_bound=within)
    repeats = np.flatnonzero(distance <= settings.same_site)
    for start in range(0, len(repeats), settings.block_size):
        sites: Ints = repeats[start : start + settings.block_size]
        yield sites, partial(_repeated, sites, field.w[nearest[sites]], settings.n_draws)
    fresh = np.flatnonzero(distance > settings.same_site)
    if not fresh.size:
        return
    most = len(observed) + (len(fresh) - 1) * settings.joint
    m = min(settings.neighbors, most)
    skeleton = find_skeleton(field.kernels, observed, m, settings.metric, settings.tolerance)
    origin, metric, places = observed[0], settings.metric, new
    variance_at = field._replace(w=field.w[:0]).variance_at
    if metric is not None:
        observed, new = (observed - origin) @ metric, (new - origin) @ metric
    corners = np.stack([observed.min(axis=0), observed.max(axis=0)])

    def task(number: int, known: Floats, sites: Ints, backbone: FieldDraws, m: int) -> Task:
        used, neighbors = known_neighbors(known, new[sites], m)
        old, coarse = np.split(used, [np.searchsorted(used, len(observed))])
        coarse = coarse - len(observed)
        given = (
            np.concatenate([field.w[old], backbone.expected[coarse]]),
            backbone.deviation[coarse],
        )
        seed = [settings.seed, stream, number, fingerprint(new[sites], corners)]
        return partial(
            _kriged,
            sites,
            (known[used], new[sites], neighbors),
            (*given, skeleton),
            partial(variance_at, places[sites]),
            seed,
            settings,
        )

    coarsest, tiles = split_sites(observed, new[fresh], settings.joint, settings.block_size)
    known, backbone = (
        observed,
        FieldDraws(field.w[:0], no_deviation(0, settings.n_draws), np.zeros(0)),
    )
    # The first sites lie deep in gaps, where the nearest data are one patch that says little more
    # than one site would. All later sites inherit their error, so they get more neighbours.
    n_deep = min(len(fresh) // _DEEP_SHARE, _MOST_DEEP) * (len(fresh) >= _FEW_SITES)
    stages = ((coarsest[:n_deep], min(max(m, _DEEP_NEIGHBORS), most)), (coarsest[n_deep:], m))
    for number, (some, count) in enumerate(stages):
        if some.size:
            sites, draws = task(number, known, fresh[some], backbone, count)()
            yield sites, partial(given_draws, sites, draws)
            known = np.concatenate([known, new[sites]])
            backbone = FieldDraws(*map(np.concatenate, zip(backbone, draws, strict=True)))
    if settings.moments_only and settings.joint and tiles and skeleton.mixture.shape[1] >= _MANY:
        # Beside the backbone, its own tile says next to nothing of a site's mean and variance.
        tree, m = KDTree(known), min(m, len(known))
        coarse = backbone.expected + centered(
            backbone.deviation[:, : backbone.expected.shape[1]].copy()
        )
        for sites in (fresh[tile] for tile in tiles):
            used, neighbors = renumbered(tree.query(new[sites], np.arange(1, m + 1))[1], len(known))
            old = used[used < len(observed)]
            values = np.concatenate([field.w[old], coarse[used[len(old) :] - len(observed)]])
            points = np.concatenate([known[used], new[sites]])
            points = points if metric is None else points @ np.linalg.inv(metric)
            given = (points, neighbors, values, len(old), skeleton)
            yield sites, partial(_kriged_apart, sites, given, partial(variance_at, places[sites]))
        return
    for number, tile in enumerate(tiles, start=len(stages)):
        yield fresh[tile], task(number, known, fresh[tile], backbone, m)


def given_draws(sites: Ints, draws: FieldDraws) -> tuple[Ints, FieldDraws]:
    return sites, draws


def _repeated(sites: Ints, w: Floats, n_draws: int) -> tuple[Ints, FieldDraws]:
    return sites, FieldDraws(w, no_deviation(len(sites), n_draws), np.zeros(len(sites)))


def _kriged_apart(
    sites: Ints, given: tuple[Floats, Ints, Floats, int, Skeleton], variance: Callable[[], Floats]
) -> tuple[Ints, FieldDraws]:
    return sites, krige_apart(*given, variance())


def _kriged(
    sites: Ints,
    layout: tuple[Floats, Floats, Ints],
    given: tuple[Floats, Floats, Skeleton],
    variance: Callable[[], Floats],
    seed: list[int],
    settings: Settings,
) -> tuple[Ints, FieldDraws]:
    block = plan_block(*layout, settings.joint)
    if settings.metric is not None:
        block = block._replace(points=block.points @ np.linalg.inv(settings.metric))
    sigma_sq = variance()
    sigma_sq = sigma_sq if sigma_sq.ndim == 1 else sigma_sq[block.order]
    return sites[block.order], krige_block(block, *given, sigma_sq, seed)
