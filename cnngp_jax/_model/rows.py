"""`FittedRows`: the fitting rows, checked and in numbers. Nothing later reads the table."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.column_types import ColumnType, conform
from cnngp_jax._data.columns.dates import as_dates
from cnngp_jax._data.columns.no_data import numeric_codes
from cnngp_jax._data.formulas.design import Design
from cnngp_jax._data.formulas.parsing import Side, split_terms
from cnngp_jax._data.places.space import Space
from cnngp_jax._data.times import Timeline
from cnngp_jax._gp.sites import distinct_sites
from cnngp_jax._model.families.base import Known, Likelihood
from cnngp_jax._model.families.links import Transform, own_scale
from cnngp_jax._model.families.observed import Observed
from cnngp_jax._model.families.support import SIDE, WEIGHT
from cnngp_jax._model.model import Model
from cnngp_jax._model.plain import PlainRegression, Sample, plain_regression
from cnngp_jax._runtime.types import Bools, Floats, Ints

SHIFT = "(shift)"  # of the offset
_FEW_RESPONSES = 4  # They have 18 parameters.


class ObservedValues(NamedTuple):
    """Of the responses, one after another."""

    response: Ints
    row: Ints
    y: Floats
    known: Known


@dataclass(frozen=True)
class FittedRows:
    model: Model
    space: Space
    coordinates: Floats  # as given
    covariates: pd.DataFrame  # the columns that the design and the terms are learned from
    design: Design
    matrix: Floats
    responses: pd.DataFrame  # a column for each; NaN where a row has only the others
    known: Known
    points: Floats  # by row, near repeats merged
    same_site: float  # points this near each other are one site
    types: dict[str, ColumnType]  # of every column that the model uses
    marks: dict[str, Floats]  # `SIDE`, `WEIGHT` or `SHIFT` of each value, shaped as the responses

    @property
    def likelihood(self) -> Likelihood:
        """Of the observed values. The model's family is that of true ones."""
        family = self.model.family
        return Observed(family) if self.marks.keys() & {SIDE, WEIGHT} else family

    def known_of(self, row: Ints | Bools | slice, response: Ints | int) -> Known:
        """Of those values, with their marks."""
        offset, columns = self.known.at(row)
        columns |= {name: each[row, response] for name, each in self.marks.items()}
        return Known(offset + columns.pop(SHIFT) if SHIFT in columns else offset, columns)

    @property
    def suffixes(self) -> list[str]:
        """By response, what is appended to the names of its parameters."""
        return [f"[{name}]" for name in self.responses] if self.responses.shape[1] > 1 else [""]

    @property
    def moves_apart(self) -> bool:
        """Whether the responses have too many parameters for one proposal of them all."""
        return bool(self.model.factors) or len(self.suffixes) > _FEW_RESPONSES

    @property
    def coefficient_names(self) -> list[str]:
        return [name + suffix for suffix in self.suffixes for name in self.design.names]

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.learn(self.model.time, self.covariates, self.types)

    def response_number(self, name: str | None) -> int:
        """Which response is meant, by its term or by its column."""
        names = list(self.responses)
        if name is None and len(names) == 1:
            return 0
        columns = [side.columns[0] for side in split_terms(self.model.sides[0])]
        for candidates in (names, columns):
            if name is not None and name in candidates:
                return candidates.index(name)
        raise ValueError(f"response must be one of {names}, not {name!r}.")

    def table(self) -> pd.DataFrame:
        """The fitted rows, as `predict` takes them."""
        where = pd.DataFrame(self.coordinates, columns=list(self.space.coords))
        table = self.covariates.reset_index(drop=True).assign(**where)
        dated = [name for name, own in self.types.items() if own.kind == "date" and name in table]
        return table.assign(**{name: as_dates(table[name]) for name in dated})

    def conform(self, table: pd.DataFrame) -> pd.DataFrame:
        """New rows, read as the fitted ones were."""
        return conform(table, self.types)

    def known_values(self) -> dict[str, list[float]]:
        """By column, its ends or its levels, which are then no codes for no data."""
        ends = np.column_stack([self.coordinates.min(axis=0), self.coordinates.max(axis=0)])
        known = dict(zip(self.space.coords, ends.tolist(), strict=True))
        for name, values in self.covariates.items():
            if self.types.get(name, ColumnType("number")).has_levels:
                known.setdefault(name, numeric_codes(values.cat.categories).tolist())
            else:
                known.setdefault(name, [values.min(), values.max()])
        return known

    def response_side(self, number: int) -> Side:
        return split_terms(self.model.sides[0])[number]

    def own_law(self, number: int) -> tuple[str, Likelihood]:
        """The quantity inside a response such as `log(agb)`, and its law."""
        (name, transform), family = own_scale(self.response_side(number)), self.model.family
        return name, family.back_transformed(transform) if transform else family

    def transform(self, number: int) -> Transform | None:
        """Of that response, if it has one that can be undone."""
        with suppress(ValueError):
            return own_scale(self.response_side(number))[1]
        return None

    def is_transformed(self, number: int) -> bool:
        return self.response_side(number).columns != [self.responses.columns[number]]

    def sample(self, response: int) -> Sample:
        values = self.responses.iloc[:, response].to_numpy()
        seen = slice(None) if np.isfinite(values).all() else np.isfinite(values)
        return Sample(values[seen], self.matrix[seen], self.known_of(seen, response))

    def observed_values(self) -> ObservedValues:
        values = self.responses.to_numpy().T
        response, row = np.nonzero(np.isfinite(values))
        return ObservedValues(response, row, values[response, row], self.known_of(row, response))

    @cached_property
    def plain_regressions(self) -> list[PlainRegression]:
        samples = map(self.sample, range(self.responses.shape[1]))
        return [plain_regression(self.likelihood, sample) for sample in samples]

    @property
    def sites(self) -> Floats:
        """The distinct points, in order of first appearance."""
        return self._distinct[0]

    @property
    def site_index(self) -> Ints:
        return self._distinct[1]

    @cached_property
    def _distinct(self) -> tuple[Floats, Ints]:
        return distinct_sites(self.points)

    @cached_property
    def visits(self) -> tuple[Floats, Ints]:
        """The distinct pairs of a site and a time, and each row's. With no time, the sites."""
        visits = self.timeline.beside(self.points, self.timeline.fitted)
        return self._distinct if visits is self.points else distinct_sites(visits)
