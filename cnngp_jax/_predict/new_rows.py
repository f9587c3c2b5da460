"""The rows to predict at, read as the fitting rows were."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cnngp_jax._data.columns.cells import (
    column,
    first_rows,
    has_column,
    numbers,
    read_cells,
    same_name,
)
from cnngp_jax._data.formulas.design import evaluate_response, places_among
from cnngp_jax._data.formulas.parsing import Side
from cnngp_jax._data.places.cf import meaning
from cnngp_jax._data.places.places import Places, check_places, read_places
from cnngp_jax._data.places.sphere import wrap_longitudes
from cnngp_jax._data.times import Timeline
from cnngp_jax._model.families.base import Known
from cnngp_jax._model.families.support import SIDE
from cnngp_jax._model.known import known_columns, read_known
from cnngp_jax._model.model import Model
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.terms.base import TermRows, point_columns
from cnngp_jax._runtime.types import Floats, Ints, notice, silenced

# A column that marks the rows to leave empty, for a reason that the user has been told.
SKIPPED = "(skipped)"


class NewRows(NamedTuple):
    index: pd.Index
    places: Places
    known: Known  # of every row
    usable: Ints  # the rows that lack nothing
    points: Floats  # of those
    matrix: Floats  # of those
    terms: dict[int, TermRows]  # of those, by the number of each component that was read
    timeline: Timeline
    times: Floats  # of every row

    @property
    def visits(self) -> Floats:
        """The points, and then any time."""
        return self.timeline.beside(self.points, self.times[self.usable])


class Needs(NamedTuple):
    """What is to be read of new rows, beside their places."""

    fixed_design: Floats | None  # for all rows, which then need no covariates
    model: Model  # with only the trials, offset and known error that matter
    columns: tuple[str, ...]  # of the family's own
    timeline: Timeline
    components: list[int]


def read_new_rows(
    observations: Observations, table: pd.DataFrame, needs: Needs, unseen: str, seen: Observations
) -> NewRows:
    """`seen` holds all fitted rows, of which `observations` may be a part with fewer levels."""
    fixed_design, model, columns, timeline, numbers = needs
    table, space = observations.conform(table), observations.space
    times = timeline.read(table)
    # A raster's cells hold one layer, or else say which axes they have.
    modelled = () if "grid" in table.attrs else list(observations.covariates)
    places = read_places(space, table, observations.model.time, modelled)
    points = space.points(places.coords, places.crs)
    known = read_known(model, columns, table, strict=False)
    skipped = table[SKIPPED].to_numpy(bool) if SKIPPED in table else np.zeros(len(table), bool)
    usable = np.isfinite(points).all(axis=1) & np.isfinite(known.offset) & ~skipped
    usable &= np.isfinite(times)
    covariates = _with_fitted_coordinates(observations, places, table)
    components = {number: observations.components[number] for number in numbers}
    if seen is not observations and (fixed_design is None or components):
        covariates = _with_stand_ins(observations, seen, covariates)
    covariates = covariates.assign(
        **dict(zip(point_columns(points.shape[1]), points.T, strict=True))
    )
    widest = {each.name: each for each in seen.components}
    for each in components.values():
        usable = widest.get(each.name, each).known_rows(covariates, usable, unseen)
    if fixed_design is None:
        matrix = observations.design.matrix(covariates, usable, unseen)
    else:
        matrix = np.tile(fixed_design, (len(table), 1))
    usable &= np.isfinite(matrix).all(axis=1)
    terms = {}
    for number, each in components.items():
        terms[number] = each.read(covariates, usable, unseen)
        usable &= np.isfinite(terms[number].weight).all(axis=1)
    if (lacking := ~usable & ~skipped).any():
        names = [*places.coords, *observations.design.levels]
        names += (name for each in components.values() for name in each.columns)
        names += filter(None, [timeline.name, *known_columns(model, table)])
        notice(
            f"The prediction is NaN in {first_rows(table.index, lacking)}: one of "
            f"{list(dict.fromkeys(names))} is missing, infinite or not a number."
        )
    rows = np.flatnonzero(usable)
    terms = {number: each.at(rows) for number, each in terms.items()}
    return NewRows(
        table.index, places, known, rows, points[rows], matrix[rows], terms, timeline, times
    )


def require_like_fitted(observations: Observations, table: pd.DataFrame, covariates: bool) -> None:
    """Stop at places, and perhaps covariates, that seem to be in other terms than the fitted."""
    table, space, design = observations.conform(table), observations.space, observations.design
    with silenced():  # Reading the rows will say it.
        places = read_places(space, table)
    check_places(places, table, space, observations.coordinates)
    table = _without(table[~table[SKIPPED]] if SKIPPED in table else table, places.coords)
    for name in design.ranges if covariates else ():
        # To go ahead in time is a forecast.
        timely = name in (*design.dates, observations.model.time) or meaning(name) == "time"
        if not timely and has_column(table, name):
            design.require_like_fitted(name, numbers(table, name, strict=False))


def held_out_values(
    observations: Observations,
    left: Side,
    rows: NewRows,
    table: pd.DataFrame,
    raw: Floats | None,
) -> Floats:
    """The response in the rows that lie away from fitted sites or times, and NaN elsewhere.

    `raw` stands in for the response's column. Where values can be limits, none is given.
    """
    if SIDE in observations.marks:
        return np.full(len(table), np.nan)
    unseen = np.zeros(len(table), dtype=bool)
    beside, table = (
        known_columns(observations.model, table),
        _without(table, rows.places.coords),
    )
    if raw is not None:
        table = table.assign(**{left.columns[0]: raw})
    if not all(has_column(table, name) for name in left.columns + beside):
        return np.full(len(table), np.nan)
    values = evaluate_response(left, table, strict=False)
    distances, nearest = KDTree(observations.sites).query(rows.points)
    fitted = distances <= observations.same_site
    if fitted.any():
        visits = pd.MultiIndex.from_arrays([nearest[fitted], rows.times[rows.usable[fitted]]])
        fitted[fitted] = visits.isin(
            pd.MultiIndex.from_arrays([observations.site_index, observations.timeline.fitted])
        )
    unseen[rows.usable[~fitted]] = True
    given = np.all([column(table, name).notna() for name in left.columns], axis=0)
    if (unusable := unseen & given & ~np.isfinite(values)).any():
        where = first_rows(rows.index, unusable)
        notice(f"{left.formula[0]} is not a number in {where}, so no score counts it.")
    return np.where(unseen & ~unusable, values, np.nan)


def _with_fitted_coordinates(
    observations: Observations, places: Places, table: pd.DataFrame
) -> pd.DataFrame:
    """A coordinate that is also a covariate must be in the fit's CRS and convention."""
    space = observations.space
    values = space.as_fitted(places.coords, places.crs)
    if space.lonlat:
        longitudes = observations.coordinates[:, 0]
        middle = (longitudes.min() + longitudes.max()) / 2
        values[:, 0] = wrap_longitudes(values[:, 0], middle, space.turn)
    used = {}
    for name, fitted in observations.covariates.items():
        for axis in (axis for axis, own in enumerate(space.coords) if same_name(name, own)):
            if np.array_equal(read_cells(fitted).numbers, observations.coordinates[:, axis]):
                # Labels keep their spelling.
                labels = observations.types[name].has_levels and has_column(table, name)
                used[name] = column(table, name).array if labels else values[:, axis]
    return _without(table, places.coords).assign(**used)


def _without(table: pd.DataFrame, coordinates: Iterable[str]) -> pd.DataFrame:
    """Names match in any letter case, so a missing column `Y` would find the coordinate `y`."""
    return table.drop(columns=list(coordinates))


def _with_stand_ins(
    observations: Observations, seen: Observations, table: pd.DataFrame
) -> pd.DataFrame:
    """For a level that only the `seen` rows have, which were zeros, the commonest stands in."""
    for name, levels in observations.factors.items():
        if (known := seen.design.levels.get(name)) is None or not has_column(table, name):
            continue
        places = places_among(table, name, levels)
        if (rows := (places < 0) & (places_among(table, name, known) >= 0)).any():
            values, usual = column(table, name), observations.covariates[name].mode()[0]
            notice(
                f"In {first_rows(table.index, rows)}, {name!r} has a level that had only zeros. "
                f"Any value above zero there is predicted as for the level {usual}."
            )
            table = table.copy(deep=False)
            table[values.name] = values.astype(object).mask(rows, usual).infer_objects()
    return table
