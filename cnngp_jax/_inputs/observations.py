"""The fitting rows, checked and in numbers."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._families.base import Family, PlainRegression, Sample
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.transforms import Transform
from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._inputs.columns.column_types import ColumnType
from cnngp_jax._inputs.columns.dates import as_dates
from cnngp_jax._inputs.columns.no_data import numeric_codes
from cnngp_jax._inputs.columns.schema import conform
from cnngp_jax._inputs.formulas.design import Design, Levels
from cnngp_jax._inputs.formulas.scales import own_scale
from cnngp_jax._inputs.formulas.terms import Side, parse_formula, split_terms
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.places.space import Space
from cnngp_jax._inputs.row_terms import TermReader
from cnngp_jax._inputs.times import Timeline
from cnngp_jax._sampling.assembly import Regression
from cnngp_jax._types import Floats, Ints

SPACE_TIME = "[space-time]"


class ObservedValues(NamedTuple):
    """Of the responses, one after another."""

    response: Ints
    row: Ints
    y: Floats
    exposure: Exposure


@dataclass(frozen=True)
class Observations:
    formula: str
    model: Model
    space: Space
    coordinates: Floats  # as given
    covariates: pd.DataFrame  # the columns that the design and the `terms` are learned from
    design: Design
    matrix: Floats
    responses: pd.DataFrame  # a column for each; NaN where a row has only the others
    exposure: Exposure
    points: Floats  # by row, near repeats merged
    same_site: float  # points this near each other are one site
    types: dict[str, ColumnType]  # of every column that the model uses
    first_release: bool  # whether the rows are read, and priors set, as under fit format 1

    @property
    def labels(self) -> list[str]:
        """What is appended to the names of each spatial process's parameters."""
        if self.responses.shape[1] > 1:
            return [f"[{name}]" for name in self.responses]
        varying = (f"[{name}]" for name in self.model.varying)
        return ["", *varying, *[SPACE_TIME] * (self.timeline is not None)]

    @property
    def coefficient_names(self) -> list[str]:
        labels = self.labels[: self.responses.shape[1]]
        return [name + label for label in labels for name in self.design.names]

    @property
    def varying_columns(self) -> list[int]:
        return [self.design.names.index(name) for name in self.model.varying]

    @cached_property
    def terms(self) -> TermReader:
        return TermReader.learn(self.formula, self.model, self.covariates, self.types)

    @cached_property
    def timeline(self) -> Timeline | None:
        name = self.model.time
        return None if name is None else Timeline.learn(name, self.covariates, self.types[name])

    @property
    def designs(self) -> list[Design]:
        """Of the mean, and of any noise formula."""
        return [self.design, *filter(None, [self.terms.noise])]

    @property
    def factors(self) -> dict[str, Levels]:
        return {
            name: levels for each in self.designs for name, levels in each.levels.items() if levels
        }

    def response_number(self, name: str | None) -> int:
        """Which response is meant, by its term or by its column."""
        names = list(self.responses)
        if name is None and len(names) == 1:
            return 0
        columns = [side.columns[0] for side in split_terms(parse_formula(self.formula)[0])]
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
        return split_terms(parse_formula(self.formula)[0])[number]

    def own_law(self, number: int) -> tuple[str, Family]:
        """The quantity inside a response such as `log(agb)`, and its law."""
        (name, transform), family = own_scale(self.response_side(number)), self.model.family
        return name, family.back_transformed(transform) if transform else family

    def transform(self, number: int) -> Transform | None:
        """Of that response, if it has one that can be undone."""
        with suppress(ValueError):
            return own_scale(self.response_side(number))[1]
        return None

    def sample(self, response: int) -> Sample:
        values = self.responses.iloc[:, response].to_numpy()
        seen = slice(None) if np.isfinite(values).all() else np.isfinite(values)
        return Sample(values[seen], self.matrix[seen], self.exposure.at(seen))

    def observed_values(self) -> ObservedValues:
        values = self.responses.to_numpy().T
        response, row = np.nonzero(np.isfinite(values))
        return ObservedValues(response, row, values[response, row], self.exposure.at(row))

    @property
    def regression(self) -> Regression:
        responses = self.responses.to_numpy()
        return Regression(
            self.model.family,
            responses,
            self.matrix,
            self.exposure,
            self.varying_columns,
            self.terms.fitted,
        )

    @cached_property
    def plain_regressions(self) -> list[PlainRegression]:
        samples = map(self.sample, range(self.responses.shape[1]))
        return [self.model.family.plain_regression(sample) for sample in samples]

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
        if self.timeline is None:
            return self._distinct
        return distinct_sites(np.column_stack([self.points, self.timeline.fitted]))
