"""The posterior of the linear predictor at new rows, less any offset.

It sums the trend, each field's draws from `stream.py` or `lattice.py`, and any effects. There are K
posterior draws and S simulated ones, and rows come back a block at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from cnngp_jax._gp.sites import distinct_sites
from cnngp_jax._infer.drawn import EffectDraws
from cnngp_jax._model.terms.base import TermRows
from cnngp_jax._predict.kriging import FieldDraws, no_deviation
from cnngp_jax._predict.lattice import Lattice
from cnngp_jax._predict.sheet import Sheet
from cnngp_jax._predict.stream import (
    DrawsOnDemand,
    FieldPosterior,
    Settings,
    Task,
    given_draws,
    stream_tasks,
)
from cnngp_jax._runtime.types import Floats, Ints
from cnngp_jax._runtime.workers import (
    count_threads,
    count_workers,
    in_threads,
    on_this_machine,
    one_blas_thread,
    threads,
    workers,
)

_VALUES_AT_ONCE = 100_000
_BLOCK_SECONDS = 6.0
# A looser tolerance, since two vague decays would take three times the factorisations.
_IN_TIME = 1e-2

# Some rows, and values for them.
Part: TypeAlias = tuple[Ints, Floats]


class DrawnField(NamedTuple):
    """A field's part in the linear predictor."""

    number: int  # of the field; seeds its draws, so that all targets and responses share them
    field: FieldPosterior
    loading: Floats  # (K,)
    column: int | None = None  # of the design, that multiplies it


class RowDesign(NamedTuple):
    matrix: Floats
    terms: dict[int, TermRows]  # by the number of their component
    variances: Floats | None = None  # that multiply those of the trend and the fields together
    shifts: Floats | None = None  # added to them

    def at(self, rows: Ints | slice) -> "RowDesign":
        terms = {n: each.at(rows) for n, each in self.terms.items()}
        further = (None if each is None else each[rows] for each in (self.variances, self.shifts))
        return RowDesign(self.matrix[rows], terms, *further)

    def calibrated(self, draws: FieldDraws) -> FieldDraws:
        """It overwrites `expected`."""
        expected, deviation, variance = draws
        if self.variances is not None:
            sd = np.sqrt(self.variances)[:, None]
            center = expected.mean(axis=1, keepdims=True)
            expected *= sd
            expected += (1 - sd) * center
            deviation, variance = (
                deviation * sd if draws.deviates else deviation,
                variance * self.variances,
            )
        if self.shifts is not None:
            expected += self.shifts[:, None]
        return FieldDraws(expected, deviation, variance)


class Visits(NamedTuple):
    """Of a space-time process."""

    fitted: Floats  # sites, with the time last
    metric: Floats | None


# For each term, a task that draws it and the site of each row; and those rows.
_Block: TypeAlias = tuple[list[tuple[Task, Ints]], Ints]


class Predictor(NamedTuple):
    sites: Floats  # the fitted ones
    beta: Floats  # (K, p)
    terms: list[DrawnField]
    effects: dict[int, EffectDraws]
    settings: Settings
    visits: Visits | None = None  # If given, the last term is theirs and points end with a time.
    lattices: tuple[Lattice, ...] = ()  # by term, on the sheet of the settings
    cells: Ints | None = None  # of that sheet, by point

    @property
    def source(self) -> Ints:
        """The posterior draw behind each simulated draw."""
        return np.arange(self.settings.n_draws) % len(self.beta)

    def on(self, sheet: Sheet) -> "Predictor":
        given = ((self.sites, term.field, self.settings, term.number) for term in self.terms)
        return self._replace(lattices=tuple(Lattice(sheet, *each) for each in given))

    def moments(
        self, points: Floats, design: RowDesign, variance_of: Callable[[Floats], Floats]
    ) -> Iterator[Part]:
        """Some rows, and the mean and variance of their linear predictor, until all are done."""
        digest = partial(FieldDraws.moments, variance_of=variance_of)
        lean = self._replace(settings=self.settings._replace(moments_only=True))
        return lean._digested(points, design, digest, np.inf)

    def draws(self, points: Floats, design: RowDesign) -> Iterator[Part]:
        """Some rows and draws of their linear predictor, the same on every call."""
        return self._digested(points, design, FieldDraws.draws, self.settings.block_size)

    def moments_and_draws(
        self, points: Floats, design: RowDesign, variance_of: Callable[[Floats], Floats]
    ) -> Iterator[Part]:
        """Both in one pass: for each row its mean, its variance, and then its draws."""
        digest = partial(_moments_and_draws, variance_of=variance_of)
        return self._digested(points, design, digest, self.settings.block_size)

    def _digested(
        self,
        points: Floats,
        design: RowDesign,
        digest: Callable[[FieldDraws], Floats],
        most_repeats: float,
    ) -> Iterator[Part]:
        """`digest` runs in the workers, so that they need send back no more.

        A worker returns all rows of a block at once, which repeats could make too many.
        """
        if not len(points):
            return
        # A block's sites and rows are made ready here, so a worker gets only what it needs.
        slim = _Combination(
            self.beta,
            [term[2:] for term in self.terms],
            self.effects,
            self.source,
            self.settings.seed,
        )
        if self.cells is not None:
            of_rows = partial(slim.of_rows, design, digest)
            yield from self._on_sheet(self.cells, of_rows)
            return
        sites, site_index = distinct_sites(self._snapped(points))
        blocks = self._in_space if self.visits is None else partial(self._in_time, self.visits)

        def tasks() -> Iterator[Callable[[], Iterable[Part]]]:
            for draw, rows in blocks(sites, site_index):
                yield partial(slim.block, draw, rows, design.at(rows), digest)

        # A joint prediction's first block comes before all others, so it gains nothing.
        n_blocks = -(-len(sites) // self.settings.block_size) - self.settings.joint
        n_jobs = self.settings.n_jobs if len(points) - len(sites) <= most_repeats else 1
        # Joint draws keep the interpreter busy, so they need processes.
        if self.settings.moments_only and on_this_machine():
            hands = threads(count_threads(n_jobs, n_blocks + 1))
        else:
            hands = workers(count_workers(n_jobs, n_blocks, _BLOCK_SECONDS))
        with one_blas_thread(), hands as pool, self._bar(len(points)) as bar:
            whole = tasks() if pool.count == 1 else (partial(_listed, task) for task in tasks())
            for rows, values in chain.from_iterable(pool.run_in_waves(whole)):
                bar.update(len(rows))
                yield rows, values

    def _on_sheet(self, cells: Ints, of_rows: Callable[[_Block], Iterator[Part]]) -> Iterator[Part]:
        """Threads share the work, unless they would each hold the draws of many windows."""
        assert self.settings.sheet is not None
        blocks = self.settings.sheet.blocks(cells)

        def of_block(windows: list[tuple[int, Ints]]) -> Iterator[Part]:
            for level, rows in windows:
                own = cells[rows]
                yield from of_rows(
                    ([(partial(each.at, level, own), own) for each in self.lattices], rows)
                )

        if len(blocks) == 1:
            yield from of_block(blocks[0])
            return
        results: Iterable[Iterable[Part]] = map(of_block, blocks)
        if self.settings.moments_only:
            results = in_threads(lambda block: list(of_block(block)), blocks, self.settings.n_jobs)
        with one_blas_thread(), self._bar(len(cells)) as bar:
            for rows, values in chain.from_iterable(results):
                bar.update(len(rows))
                yield rows, values
        for lattice in self.lattices:
            lattice.forget()

    def _bar(self, total: int) -> tqdm:
        return tqdm(total=total, desc="predicting", delay=3, disable=not self.settings.progress)

    def _in_space(self, sites: Floats, site_index: Ints) -> Iterator[_Block]:
        for blocks in zip(*self._streams(sites, self.terms), strict=True):
            rows = _rows_at(site_index, len(sites), blocks[0][0])
            yield [(task, site_index[rows]) for _, task in blocks], rows

    def _in_time(self, visits: Visits, new: Floats, visit_index: Ints) -> Iterator[_Block]:
        *lasting, passing = self.terms
        sites, site_of_visit = distinct_sites(new[:, :-1])
        fields = [DrawsOnDemand(stream, len(sites)) for stream in self._streams(sites, lasting)]
        settings = self.settings._replace(same_site=0.0, metric=visits.metric, tolerance=_IN_TIME)
        for some, task in stream_tasks(visits.fitted, passing.field, new, settings, passing.number):
            rows = _rows_at(visit_index, len(new), some)
            of_rows = site_of_visit[visit_index[rows]]
            drawn = [
                (partial(given_draws, *each.at(np.unique(of_rows))), of_rows) for each in fields
            ]
            yield [*drawn, (task, visit_index[rows])], rows

    def _streams(self, sites: Floats, terms: list[DrawnField]) -> list[Iterator[tuple[Ints, Task]]]:
        return [
            stream_tasks(self.sites, each.field, sites, self.settings, each.number)
            for each in terms
        ]

    def _snapped(self, points: Floats) -> Floats:
        """Nearness in space and time has no one unit, so visits are matched by equality."""
        if self.visits is None:
            return points
        distance, nearest = KDTree(self.sites).query(points[:, :-1])
        same, points = distance <= self.settings.same_site, points.copy()
        points[same, :-1] = self.sites[nearest[same]]
        return points


def _rows_at(site_index: Ints, n_sites: int, sites: Ints) -> Ints:
    """Sites are in order of first appearance, so with no repeats they are the rows."""
    if n_sites == len(site_index):
        return np.sort(sites)
    return np.flatnonzero(np.isin(site_index, sites, kind="table"))


def _moments_and_draws(field: FieldDraws, variance_of: Callable[[Floats], Floats]) -> Floats:
    return np.hstack([field.moments(variance_of).T, field.draws()])


class _Combination(NamedTuple):
    """All that a worker needs of a `Predictor`."""

    beta: Floats
    terms: list[tuple[Floats, int | None]]  # the loading and the column of each
    effects: dict[int, EffectDraws]
    source: Ints
    seed: int

    def of_rows(
        self, design: RowDesign, digest: Callable[[FieldDraws], Floats], block: _Block
    ) -> Iterator[Part]:
        return self.block(*block, design.at(block[1]), digest)

    def block(
        self,
        tasks: Sequence[tuple[Task, Ints]],
        rows: Ints,
        design: RowDesign,
        digest: Callable[[FieldDraws], Floats],
    ) -> Iterator[Part]:
        fields, places = [], []
        for task, site_index in tasks:
            sites, field = task()
            order = np.argsort(sites)
            fields.append(field)
            places.append(order[np.searchsorted(sites, site_index, sorter=order)])
        count = _VALUES_AT_ONCE // len(self.source)
        for start in range(0, len(rows), count):
            part = slice(start, start + count)
            matrix, terms, *_ = own = design.at(part)
            total = own.calibrated(self._combine(matrix, fields, [place[part] for place in places]))
            for number in sorted(terms.keys() & self.effects):
                total = FieldDraws(*map(np.add, total, self._of_effects(number, terms[number])))
            yield rows[part], digest(total)

    def _of_effects(self, number: int, rows: TermRows) -> FieldDraws:
        """A new level, which has a negative number, gets the same fresh draws everywhere."""
        own, new, count = self.effects[number], rows.level < 0, len(rows.level)
        deviation, variance = np.zeros((count, len(self.source))), np.zeros(count)
        if new.any():
            names, place = np.unique(-rows.level[new], return_inverse=True)
            weight, roots = rows.weight[new], own.roots
            generators = (np.random.default_rng([self.seed, number, name]) for name in names)
            fresh = np.array(
                [rng.standard_normal((weight.shape[1], len(self.source))) for rng in generators]
            )
            fresh = np.einsum("sij,ljs->lis", roots[self.source], fresh)
            deviation[new] = np.einsum("ri,ris->rs", weight, fresh[place])
            variance[new] = np.sum(
                weight @ np.mean(roots @ roots.swapaxes(1, 2), axis=0) * weight, axis=1
            )
        return FieldDraws(own.at(rows), deviation, variance)

    def _combine(
        self, matrix: Floats, fields: Sequence[FieldDraws], places: list[Ints]
    ) -> FieldDraws:
        expected, variance = matrix @ self.beta.T, np.zeros(len(matrix))
        deviation: Floats = no_deviation(len(matrix), len(self.source))
        for (loading, column), field, at in zip(self.terms, fields, places, strict=True):
            z = np.ones((len(at), 1)) if column is None else matrix[:, [column]]
            plain = column is None and bool(np.all(loading == 1))
            expected += field.expected[at] if plain else z * loading * field.expected[at]
            if field.deviates:
                own = field.deviation[at]
                deviation = deviation + (own if plain else z * loading[self.source] * own)
            variance += z[:, 0] ** 2 * np.mean(loading**2) * field.variance[at]
        return FieldDraws(expected, deviation, variance)


def _listed(task: Callable[[], Iterable[Part]]) -> list[Part]:
    return list(task())
