"""The predictive law at new rows: each row's by itself, and joint draws of them all."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping
from copy import copy
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from cnngp_jax._infer.record import FitRecord
from cnngp_jax._model.families.links import LOG
from cnngp_jax._model.families.marginals import Marginals, NormalMarginals
from cnngp_jax._model.known import require_support
from cnngp_jax._model.observations import Observations
from cnngp_jax._predict.calibration import Calibration
from cnngp_jax._predict.new_rows import NewRows, held_out_values, read_new_rows
from cnngp_jax._predict.predicting import Estimand, make_predictor
from cnngp_jax._predict.predictor import Part, RowDesign
from cnngp_jax._predict.stream import Settings, fingerprint
from cnngp_jax._runtime.random import TabledGenerator
from cnngp_jax._runtime.types import Floats, Ints

_ROWS_AT_ONCE = 16_384
_MOST_KEPT = 2**26  # values
Rows: TypeAlias = Ints | slice


class Normals(NamedTuple):
    """Each row's eta less its offset, and what the family is given there."""

    mean: Floats
    sd: Floats
    given: Mapping[str, Floats]


class Predictive(ABC):
    estimand: Estimand
    rows: NewRows
    marginals: Marginals
    source: Ints  # the posterior draw behind each simulated one

    @abstractmethod
    def draws(self) -> Iterator[Part]:
        """Some rows and their draws, until all are done. The same on every call."""

    def at(self, table: pd.DataFrame, with_draws: bool) -> Self:
        """At other cells of the same sheet. `with_draws` keeps those, for a few rows."""
        raise NotImplementedError

    def forget(self) -> None:
        """Free what is kept for the next window."""
        raise NotImplementedError

    def for_sums(self) -> Self:
        """The same rows and draws, on the scale on which they are summed."""
        return self

    def baseline(self) -> Marginals:
        """Under plain regression."""
        raise ValueError(f"Plain regression has nothing like {self.estimand.name}.")

    def require_possible(self, observed: Floats) -> None:
        """Refuse values that are to be scored, but that the family cannot give."""
        if self.estimand.noisy:
            family, rows = self.estimand.family, self.rows
            require_support(family, "observed", observed, rows.known, rows.index)

    def held_out(self, table: pd.DataFrame, raw: Floats | None) -> Floats:
        """The response on this scale, in the rows away from fitted sites, and NaN elsewhere."""
        return np.full(len(table), np.nan)


class _OfOnePart(Predictive):
    def __init__(
        self,
        record: FitRecord,
        estimand: Estimand,
        table: pd.DataFrame,
        settings: Settings,
        unseen: str,
        seen: Observations,
        calibration: Calibration,
    ) -> None:
        self.estimand, self._observations = estimand, record.observations
        self._calibration = calibration
        self._predictor, self._drawn = make_predictor(record, estimand, settings)
        self.source = self._predictor.source
        self._reading = estimand.needs(record.observations), unseen, seen
        self._read(table)
        if settings.sheet is not None:
            self._predictor = self._predictor.on(settings.sheet)
        # Totals nearly always follow a prediction through time, and need the same draws again.
        self.marginals = self._find_marginals(self._predictor.visits is not None)

    def at(self, table: pd.DataFrame, with_draws: bool) -> Self:
        other = copy(self)
        other._read(table)
        other.marginals = other._find_marginals(with_draws)
        return other

    def forget(self) -> None:
        for lattice in self._predictor.lattices:
            lattice.forget()

    def _read(self, table: pd.DataFrame) -> None:
        self.rows = rows = read_new_rows(self._observations, table, *self._reading)
        variances = self._calibration.variances(rows.visits)
        shifts = self._calibration.shifts(rows.points, rows.matrix)
        self._design = RowDesign(rows.matrix, rows.terms, variances, shifts)
        if (sheet := self._predictor.settings.sheet) is not None:
            cells = sheet.grid.cells(rows.places.plane[rows.usable])
            self._predictor = self._predictor._replace(cells=cells)

    @abstractmethod
    def _find_marginals(self, with_draws: bool) -> Marginals: ...

    def _given(self, some: Rows) -> Mapping[str, Floats]:
        """For the family, in some usable rows, by posterior draw."""
        rows, (_, terms, variances, _) = self.rows, self._design.at(some)
        known, cells = rows.known.at(rows.usable[some]), self._drawn.cells_at(rows.points[some])
        local = variances if self._calibration.scales_noise else None
        return self._drawn.given(known, terms, cells, variances=local)

    def _chunks(self) -> list[slice]:
        return [slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(self.rows.usable), _ROWS_AT_ONCE)]

    def _in_all_rows(self, values: Floats) -> Floats:
        result = np.full(len(self.rows.index), np.nan)
        result[self.rows.usable] = values
        return result


class OfPredictor(_OfOnePart):
    """Of the linear predictor, a part of it, or what the family makes of it."""

    def _find_marginals(self, with_draws: bool) -> Marginals:
        mean, variance = np.empty((2, len(self.rows.usable)))
        self._kept: list[Part] = []
        given, predictor = (*self._where, self.estimand.family.predictor_variance), self._predictor
        if with_draws and len(mean) * len(self.source) <= _MOST_KEPT:
            for some, values in predictor.moments_and_draws(*given):
                mean[some], variance[some] = values[:, :2].T
                self._kept.append((some, (values[:, 2:] - values[:, :1]).astype(np.float32)))
        else:
            for some, moments in predictor.moments(*given):
                mean[some], variance[some] = moments
        own = defaultdict[str, Floats](lambda: np.empty(len(mean)))
        for chunk in self._chunks() or [slice(0)]:
            for name, draws in self._given(chunk).items():
                own[name][chunk] = draws.mean(axis=1)
        by_row = {name: self._in_all_rows(values) for name, values in own.items()}
        self.normals = Normals(
            self._in_all_rows(mean), self._in_all_rows(np.sqrt(variance)), by_row
        )
        return self.law(self.normals)

    def law(self, normals: Normals) -> Marginals:
        family = self.estimand.family
        law = family.marginals if self.estimand.noisy else family.signal_marginals
        return law(normals.mean + self.rows.known.offset, normals.sd, normals.given)

    def generator(self) -> np.random.Generator:
        """For the noise of new values."""
        new, observations = self.rows, self._observations
        visits, visit_index = observations.visits
        fitted = np.hstack([visits[visit_index, : new.visits.shape[1]], observations.matrix])
        seeds = [self._predictor.settings.seed, self.estimand.response]
        seeds += [fingerprint(np.hstack([new.visits, new.matrix]), fitted)]
        kind = TabledGenerator if self._predictor.lattices else np.random.Generator
        return kind(np.random.PCG64(np.random.SeedSequence(seeds).spawn(1)[0]))

    def predictor_draws(self) -> Iterator[tuple[Ints, Floats, Mapping[str, Floats]]]:
        """Some rows, their draws of eta less the offset, and what the family is given."""
        usable = self.rows.usable
        kept = ((some, self.normals.mean[usable[some], None] + rest) for some, rest in self._kept)
        for some, draws in kept if self._kept else self._predictor.draws(*self._where):
            own = self._given(some).items()
            yield usable[some], draws, {n: each[:, self.source % each.shape[1]] for n, each in own}

    def draws(self) -> Iterator[Part]:
        family, rng = self.estimand.family, self.generator()
        for rows, draws, given in self.predictor_draws():
            eta, noisy = draws + self.rows.known.offset[rows, None], self.estimand.noisy
            yield rows, family.simulate(rng, eta, given) if noisy else family.signal(eta, given)

    def for_sums(self) -> Self:
        if not self.estimand.undone_in_sums:
            return self
        try:
            name, family = self._observations.own_law(self.estimand.response)
        except ValueError as error:
            raise ValueError(
                f"{error} For means and totals of {self.estimand.name} itself, predict with "
                "back_transform=False (--no-back-transform)."
            ) from None
        other = copy(self)
        other.estimand = self.estimand._replace(name=name, family=family, undone_in_sums=False)
        other.marginals = other.law(self.normals)
        return other

    def baseline(self) -> Marginals:
        return self.law(self.plain())

    def plain(self) -> Normals:
        plain, matrix = (
            self._observations.plain_regressions[self.estimand.response],
            self.rows.matrix,
        )
        moments = matrix @ plain.coefficients, np.linalg.norm(matrix @ plain.root, axis=1)
        mean, sd = map(self._in_all_rows, moments)
        own = {name: np.asarray(x) for name, x in plain.parameters.items()}
        return Normals(mean, sd, self.rows.known.columns | own)

    def held_out(self, table: pd.DataFrame, raw: Floats | None) -> Floats:
        left = self._observations.response_side(self.estimand.response)
        return self.estimand.family.reported(
            held_out_values(self._observations, left, self.rows, table, raw)
        )

    @property
    def _where(self) -> tuple[Floats, RowDesign]:
        return self.rows.visits, self._design


class OfLocalSd(_OfOnePart):
    """Of the sd of the process or of the noise. Each row's is taken as log-normal."""

    def _find_marginals(self, with_draws: bool) -> Marginals:
        mean, sd = np.empty((2, len(self.rows.usable)))
        for chunk in self._chunks():
            logarithms = np.log(self._variances(chunk)) / 2
            mean[chunk], sd[chunk] = logarithms.mean(axis=1), logarithms.std(axis=1)
        return NormalMarginals(self._in_all_rows(mean), self._in_all_rows(sd), LOG)

    def draws(self) -> Iterator[Part]:
        for chunk in self._chunks():
            rows = self.rows.usable[chunk]
            yield rows, np.sqrt(self._variances(chunk))[:, self.source] + np.zeros((len(rows), 1))

    def _variances(self, some: Rows) -> Floats:
        if self.estimand.target == "noise_sd":
            return self._given(some)["tau_sq"]
        return np.atleast_2d(self._predictor.terms[0].field.variance_at(self.rows.points[some]))
