"""The posterior of the linear predictor at new rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from cnngp_jax._approximation.host import host_correlation
from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._prediction.kriging import FieldDraws
from cnngp_jax._prediction.stream import Settings, Task, stream_tasks
from cnngp_jax._types import Array
from cnngp_jax._workers import count_workers, one_blas_thread, workers

_ROWS_AT_ONCE = 4096
_BLOCK_SECONDS = 6.0


class Term(NamedTuple):
    """A field's part in the linear predictor."""

    number: int  # of the field; seeds its draws, so that all targets and responses share them
    field: Any  # a `FieldPosterior`; left behind when a term goes to a worker
    loading: Array  # (K,)
    column: int | None = None  # of the design, that multiplies it


class Predictor(NamedTuple):
    sites: Array  # the fitted ones
    beta: Array  # (K, p)
    spread: Array  # (K,) tau_sq or the dispersion; None for the binomial
    terms: list[Term]
    settings: Settings
    n_jobs: int = 1
    progress: bool = False

    @property
    def source(self) -> Array:
        """The posterior draw behind each simulated draw."""
        return np.arange(self.settings.n_draws) % len(self.beta)

    def moments(
        self, points: Array, matrix: Array, log_link: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Some rows, and the mean and variance of their linear predictor, until all are done."""
        digest = FieldDraws.moments_for_exp if log_link else FieldDraws.moments
        return self._digested(points, matrix, digest)

    def draws(self, points: Array, matrix: Array) -> Iterator[tuple[Array, Array]]:
        """Some rows and draws of their linear predictor, the same on every call."""
        # A worker returns all rows of a block at once, which repeats could make too many.
        repeats = len(points) and len(points) - len(distinct_sites(points)[0])
        n_jobs = 1 if repeats > self.settings.block_size else self.n_jobs
        return self._replace(n_jobs=n_jobs)._digested(points, matrix, FieldDraws.draws)

    def _digested(
        self, points: Array, matrix: Array, digest: Callable[[FieldDraws], Array]
    ) -> Iterator[tuple[Array, Array]]:
        """`digest` runs in the workers, so that they need send back no more."""
        if not len(points):
            return
        # A block's sites and rows are made ready here, so a worker gets only what it needs.
        slim = self._replace(sites=None, terms=[term._replace(field=None) for term in self.terms])
        sites, site_index = distinct_sites(points)
        streams = [
            stream_tasks(self.sites, term.field, sites, self.settings, term.number)
            for term in self.terms
        ]

        def tasks() -> Iterator[Callable[[], Iterable[tuple[Array, Array]]]]:
            for blocks in zip(*streams, strict=True):
                rows = np.flatnonzero(np.isin(site_index, blocks[0][0], kind="table"))
                draw = [task for _, task in blocks]
                yield partial(slim._block, draw, rows, site_index[rows], matrix[rows], digest)

        # A joint prediction's first block comes before all others, so it gains nothing.
        n_blocks = -(-len(sites) // self.settings.block_size) - self.settings.joint
        count = count_workers(self.n_jobs, n_blocks, _BLOCK_SECONDS)
        with (
            one_blas_thread(),
            workers(count) as pool,
            tqdm(total=len(points), desc="predicting", delay=3, disable=not self.progress) as bar,
        ):
            whole = tasks() if count == 1 else (partial(_listed, task) for task in tasks())
            for rows, values in chain.from_iterable(pool.run_in_waves(whole)):
                bar.update(len(rows))
                yield rows, values

    def _block(
        self,
        tasks: list[Task],
        rows: Array,
        site_index: Array,
        matrix: Array,
        digest: Callable[[FieldDraws], Array],
    ) -> Iterator[tuple[Array, Array]]:
        (sites, *_), fields = zip(*(task() for task in tasks), strict=True)
        order = np.argsort(sites)
        place = order[np.searchsorted(sites, site_index, sorter=order)]
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            yield rows[part], digest(self._combine(matrix[part], fields, place[part]))

    def _combine(self, matrix: Array, fields: Sequence[FieldDraws], at: Array) -> FieldDraws:
        expected, deviation, variance = matrix @ self.beta.T, 0.0, 0.0
        for term, field in zip(self.terms, fields, strict=True):
            z = np.ones((len(at), 1)) if term.column is None else matrix[:, [term.column]]
            expected += z * term.loading * field.expected[at]
            deviation += z * term.loading[self.source] * field.deviation[at]
            variance += z[:, 0] ** 2 * np.mean(term.loading**2) * field.variance[at]
        return FieldDraws(expected, deviation, variance)

    def share_out_of_range(self, points: Array) -> float:
        """The share of points whose correlation with the nearest fitted site is below 0.05."""
        points, metric = points[:: 1 + len(points) // 20_000], self.settings.metric
        sites, queries = (p if metric is None else p @ metric for p in (self.sites, points))
        lags = points - self.sites[KDTree(sites).query(queries)[1]]
        kernels = (term.field.kernels._median() for term in self.terms)
        return float(
            np.mean(np.max([host_correlation(kernel, lags) for kernel in kernels], axis=0) < 0.05)
        )


def _listed(task: Callable[[], Iterable[Any]]) -> list[Any]:
    return list(task())
