"""Draws of w at any number of new sites, a block at a time.

A backbone of coarse sites is drawn first, and tiles are independent given it. Random numbers belong
to a set of rows, so that separate calls do not share theirs.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.ordering import maximin_order
from cnngp_jax._model.terms.surfaces import SurfaceDraws
from cnngp_jax._predict.apart import Tile, group_sites, krige_apart
from cnngp_jax._predict.kriging import (
    BLOCK_SIZE,
    FieldDraws,
    backbone_of_gaps,
    centered,
    known_neighbors,
    krige_block,
    no_deviation,
    plan_block,
    split_into_tiles,
)
from cnngp_jax._predict.sheet import Sheet
from cnngp_jax._predict.weights import TOLERANCE, Skeleton, find_skeleton
from cnngp_jax._runtime.types import Floats, Ints
from cnngp_jax._runtime.workers import both, count_threads, in_threads

# Coarse, so that a change of CRS and back keeps the value; odd, so that no grid lies on the steps.
_STEPS_PER_UNIT = 65521.377
_MIX = np.uint64(0x9E3779B97F4A7C15)
_FEW_SITES, _DEEP_SHARE, _MOST_DEEP, _DEEP_NEIGHBORS = 4096, 32, 1024, 90
_MANY = 100  # posterior draws, enough to carry the backbone's variance too
_BLOCKS_KEPT = 4


def fingerprint(rows: Floats, fitted: Floats) -> int:
    """Of the rows as a set, in whatever order. The `fitted` ones set the scale of each column."""
    origin, unit = fitted.min(axis=0), np.ptp(fitted, axis=0)
    unit = np.where(unit > 0, unit, unit.max() or 1)
    mixed = np.zeros(len(rows), np.uint64)
    for values in ((rows - origin) / unit).T:
        steps = np.clip(np.round(values * _STEPS_PER_UNIT), -(2.0**62), 2.0**62)
        mixed = (mixed + steps.astype(np.int64).view(np.uint64) + _MIX) * _MIX
        mixed ^= mixed >> np.uint64(29)
    return int(mixed.sum())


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
    tree, threads = KDTree(observed), count_threads(settings.n_jobs)
    within = max(2 * settings.same_site, 1e-100)  # A bound makes the search far shorter.
    distance, nearest = tree.query(new, distance_upper_bound=within, workers=threads)
    repeats = np.flatnonzero(distance <= settings.same_site)
    for start in range(0, len(repeats), settings.block_size):
        sites: Ints = repeats[start : start + settings.block_size]
        yield sites, partial(_repeated, sites, field.w[nearest[sites]], settings.n_draws)
    fresh = np.flatnonzero(distance > settings.same_site)
    del distance, nearest
    if fresh.size:
        yield from _Stream(tree, field, new, settings, stream).tasks(fresh)


class _Stream:
    """Sites that none of the observed ones stands for. It works in the settings' metric."""

    def __init__(
        self, observed: KDTree, field: FieldPosterior, new: Floats, settings: Settings, number: int
    ) -> None:
        self._observed, self._places, self._new = observed.data, new, new
        self._field, self._settings, self._number, self._tree = field, settings, number, observed
        if (metric := settings.metric) is not None:
            origin = self._observed[0]
            self._tree, self._new = (
                KDTree((observed.data - origin) @ metric),
                (new - origin) @ metric,
            )
        self._known = self._tree.data
        self._backbone = FieldDraws(field.w[:0], no_deviation(0, settings.n_draws), np.zeros(0))

    def tasks(self, fresh: Ints) -> Iterator[tuple[Ints, Task]]:
        settings = self._settings
        most = self._tree.n + (len(fresh) - 1) * settings.joint
        m, many = min(settings.neighbors, most), self._backbone.expected.shape[1] >= _MANY
        # Beside the backbone, its own tile says next to nothing of a site's mean and variance.
        apart = settings.moments_only and (
            not settings.joint or (many and len(fresh) > settings.block_size)
        )
        given = (self._field.kernels, self._observed, m, settings.metric, settings.tolerance)
        plan, skeleton = both(partial(self._plan, fresh, m, apart), partial(find_skeleton, *given))
        coarsest, tiles = plan
        # The first sites lie deep in gaps, where the nearest data are one patch that says little
        # more than one site would. All later sites inherit their error, hence more neighbours.
        n_deep = min(len(fresh) // _DEEP_SHARE, _MOST_DEEP) * (len(fresh) >= _FEW_SITES)
        stages = ((coarsest[:n_deep], min(max(m, _DEEP_NEIGHBORS), most)), (coarsest[n_deep:], m))
        for number, (some, count) in enumerate(stages):
            if some.size:
                sites, draws = self._joint(number, some, count, skeleton)()
                yield sites, partial(given_draws, sites, draws)
                self._known = np.concatenate([self._known, self._new[sites]])
                pairs = zip(self._backbone, draws, strict=True)
                self._backbone = FieldDraws(*map(np.concatenate, pairs))
        if apart:
            yield from self._apart(tiles, min(m, len(self._known)), skeleton)
            return
        for number, tile in enumerate(tiles, start=len(stages)):
            yield tile, self._joint(number, tile, m, skeleton)

    def _plan(self, fresh: Ints, m: int, apart: bool) -> tuple[Ints, list[Ints]]:
        """The backbone, and the tiles of the other sites."""
        settings = self._settings
        first: Ints = np.empty(0, np.intp)
        new = self._new if len(fresh) == len(self._new) else self._new[fresh]
        if settings.joint and apart:
            threads = count_threads(settings.n_jobs)
            first = backbone_of_gaps(self._tree, new, m, settings.block_size, threads)
        elif settings.joint:
            first = maximin_order(new, self._tree.data, settings.block_size)
        tiles = split_into_tiles(new, first, settings.block_size // (4 if apart else 1))
        return fresh[first], [fresh[tile] for tile in tiles]

    def _joint(self, number: int, sites: Ints, m: int, skeleton: Skeleton) -> Task:
        new, (expected, deviation, _), tree = self._new[sites], self._backbone, self._tree
        used, neighbors = known_neighbors(self._known, new, m)
        old, coarse = self._split(used)
        given = np.concatenate([self._field.w[old], expected[coarse]]), deviation[coarse], skeleton
        own = fingerprint(new, np.stack([tree.mins, tree.maxes]))
        seed, layout = (
            [self._settings.seed, self._number, number, own],
            (self._known[used], new, neighbors),
        )
        return partial(_kriged, sites, layout, given, self._variance(sites), seed, self._settings)

    def _apart(self, tiles: list[Ints], m: int, skeleton: Skeleton) -> Iterator[tuple[Ints, Task]]:
        settings, (expected, deviation, _) = self._settings, self._backbone
        tree = KDTree(self._known) if len(expected) else self._tree
        drawn = expected + centered(deviation[:, : expected.shape[1]].copy())
        turns = np.bincount(np.arange(settings.n_draws) % expected.shape[1])
        back = None if settings.metric is None else np.linalg.inv(settings.metric)

        def task(sites: Ints) -> tuple[Ints, Task]:
            used, groups = group_sites(tree, self._new[sites], m, shared=settings.joint)
            old, coarse = self._split(used)
            values = np.concatenate([self._field.w[old], drawn[coarse]])
            new, known = (
                x if back is None else x @ back for x in (self._new[sites], tree.data[used])
            )
            tile = Tile(new, known, len(old), values, groups)
            return sites, partial(
                _kriged_apart, sites, tile, skeleton, self._variance(sites), turns
            )

        return in_threads(task, tiles, settings.n_jobs)

    def _split(self, known: Ints) -> tuple[Ints, Ints]:
        """Into the observed ones and the backbone's. They are sorted."""
        old, coarse = np.split(known, [np.searchsorted(known, self._tree.n)])
        return old, coarse - self._tree.n

    def _variance(self, sites: Ints) -> Callable[[], Floats]:
        """Without w, which a worker need not be sent."""
        return partial(self._field._replace(w=self._field.w[:0]).variance_at, self._places[sites])


def given_draws(sites: Ints, draws: FieldDraws) -> tuple[Ints, FieldDraws]:
    return sites, draws


def _repeated(sites: Ints, w: Floats, n_draws: int) -> tuple[Ints, FieldDraws]:
    return sites, FieldDraws(w, no_deviation(len(sites), n_draws), np.zeros(len(sites)))


def _kriged_apart(
    sites: Ints, tile: Tile, skeleton: Skeleton, variance: Callable[[], Floats], turns: Ints
) -> tuple[Ints, FieldDraws]:
    """Each posterior draw counts as many `turns` as it has among the simulated ones."""
    return sites, krige_apart(tile, skeleton, variance() * (turns / turns.mean()))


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


class DrawsOnDemand:
    """A block that has been forgotten is drawn again, to the same values."""

    def __init__(self, blocks: Iterable[tuple[Ints, Task]], n_sites: int) -> None:
        self._block_of, tasks = np.empty(n_sites, int), list[Task]()
        for number, (sites, task) in enumerate(blocks):
            self._block_of[sites] = number
            tasks.append(task)
        self._drawn = lru_cache(_BLOCKS_KEPT)(lambda number: tasks[number]())

    def at(self, sites: Ints) -> tuple[Ints, FieldDraws]:
        """Those distinct sites in some order, and the draws there."""
        found, parts = [], []
        for number in np.unique(self._block_of[sites]):
            own, draws = self._drawn(number)
            wanted = np.isin(own, sites, kind="table")
            found.append(own[wanted])
            parts.append([values[wanted] for values in draws])
        return np.concatenate(found), FieldDraws(*map(np.concatenate, zip(*parts, strict=True)))
