"""The posterior of the linear predictor at new rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from cnngp_jax._approximation.host import host_correlation
from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._prediction.intercepts import InterceptDraws
from cnngp_jax._prediction.kriging import FieldDraws
from cnngp_jax._prediction.stream import FieldPosterior, Settings, Task, stream_tasks
from cnngp_jax._types import Floats, Ints
from cnngp_jax._workers import count_workers, one_blas_thread, workers

_ROWS_AT_ONCE = 4096
_BLOCK_SECONDS = 6.0

# Some rows, and values for them.
Part: TypeAlias = tuple[Ints, Floats]


class Term(NamedTuple):
    """A field's part in the linear predictor."""

    number: int  # of the field; seeds its draws, so that all targets and responses share them
    field: FieldPosterior
    loading: Floats  # (K,)
    column: int | None = None  # of the design, that multiplies it


class Predictor(NamedTuple):
    sites: Floats  # the fitted ones
    beta: Floats  # (K, p)
    family_parameters: dict[str, Floats]  # each (K,)
    terms: list[Term]
    intercepts: tuple[InterceptDraws, ...]
    settings: Settings

    @property
    def source(self) -> Ints:
        """The posterior draw behind each simulated draw."""
        return np.arange(self.settings.n_draws) % len(self.beta)

    def moments(
        self, points: Floats, matrix: Floats, levels: Ints, variance_of: Callable[[Floats], Floats]
    ) -> Iterator[Part]:
        """Some rows, and the mean and variance of their linear predictor, until all are done."""
        digest = partial(FieldDraws.moments, variance_of=variance_of)
        return self._digested(points, matrix, levels, digest, np.inf)

    def draws(self, points: Floats, matrix: Floats, levels: Ints) -> Iterator[Part]:
        """Some rows and draws of their linear predictor, the same on every call."""
        return self._digested(points, matrix, levels, FieldDraws.draws, self.settings.block_size)

    def _digested(
        self,
        points: Floats,
        matrix: Floats,
        levels: Ints,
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
            self.intercepts,
            self.source,
            self.settings.seed,
        )
        sites, site_index = distinct_sites(points)
        streams = [
            stream_tasks(self.sites, term.field, sites, self.settings, term.number)
            for term in self.terms
        ]

        def tasks() -> Iterator[Callable[[], Iterable[Part]]]:
            for blocks in zip(*streams, strict=True):
                rows = np.flatnonzero(np.isin(site_index, blocks[0][0], kind="table"))
                draw = [task for _, task in blocks]
                yield partial(
                    slim.block, draw, rows, site_index[rows], matrix[rows], levels[rows], digest
                )

        # A joint prediction's first block comes before all others, so it gains nothing.
        n_blocks = -(-len(sites) // self.settings.block_size) - self.settings.joint
        count = count_workers(
            self.settings.n_jobs if len(points) - len(sites) <= most_repeats else 1,
            n_blocks,
            _BLOCK_SECONDS,
        )
        with (
            one_blas_thread(),
            workers(count) as pool,
            tqdm(
                total=len(points), desc="predicting", delay=3, disable=not self.settings.progress
            ) as bar,
        ):
            whole = tasks() if count == 1 else (partial(_listed, task) for task in tasks())
            for rows, values in chain.from_iterable(pool.run_in_waves(whole)):
                bar.update(len(rows))
                yield rows, values

    def share_out_of_range(self, points: Floats) -> float:
        """The share of points whose correlation with the nearest fitted site is below 0.05."""
        points, metric = points[:: 1 + len(points) // 20_000], self.settings.metric
        sites, queries = (p if metric is None else p @ metric for p in (self.sites, points))
        lags = points - self.sites[KDTree(sites).query(queries)[1]]
        kernels = (term.field.kernels._median() for term in self.terms)
        return float(
            np.mean(np.max([host_correlation(kernel, lags) for kernel in kernels], axis=0) < 0.05)
        )


class _Combination(NamedTuple):
    """All that a worker needs of a `Predictor`."""

    beta: Floats
    terms: list[tuple[Floats, int | None]]  # the loading and the column of each
    intercepts: tuple[InterceptDraws, ...]
    source: Ints
    seed: int

    def block(
        self,
        tasks: list[Task],
        rows: Ints,
        site_index: Ints,
        matrix: Floats,
        levels: Ints,
        digest: Callable[[FieldDraws], Floats],
    ) -> Iterator[Part]:
        (sites, *_), fields = zip(*(task() for task in tasks), strict=True)
        order = np.argsort(sites)
        place = order[np.searchsorted(sites, site_index, sorter=order)]
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            total = self._combine(matrix[part], fields, place[part])
            for term, (group, own) in enumerate(zip(self.intercepts, levels[part].T, strict=False)):
                total = FieldDraws(
                    *map(np.add, total, group.at(own, self.source, [self.seed, term]))
                )
            yield rows[part], digest(total)

    def _combine(self, matrix: Floats, fields: Sequence[FieldDraws], at: Ints) -> FieldDraws:
        expected, variance = matrix @ self.beta.T, np.zeros(len(at))
        deviation = np.zeros((len(at), len(self.source)))
        for (loading, column), field in zip(self.terms, fields, strict=True):
            z = np.ones((len(at), 1)) if column is None else matrix[:, [column]]
            expected += z * loading * field.expected[at]
            deviation += z * loading[self.source] * field.deviation[at]
            variance += z[:, 0] ** 2 * np.mean(loading**2) * field.variance[at]
        return FieldDraws(expected, deviation, variance)


def _listed(task: Callable[[], Iterable[Part]]) -> list[Part]:
    return list(task())
