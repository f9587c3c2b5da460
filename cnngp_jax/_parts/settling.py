"""Which rows of a call are fitted: no-data codes and copies go, and rasters become columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import column, first_rows, read_cells, same_name
from cnngp_jax._data.columns.column_types import ColumnType
from cnngp_jax._data.columns.no_data import spellings, without_codes
from cnngp_jax._data.covariates.layers import Use
from cnngp_jax._data.covariates.stack import require_focal_means
from cnngp_jax._data.formulas.parsing import refuse_idle_powers
from cnngp_jax._data.places.crs import crs_name
from cnngp_jax._data.places.frames import as_table, require_used_axes
from cnngp_jax._data.places.space import coordinate_names, find_space
from cnngp_jax._io.reading.covariate_sources import open_covariates
from cnngp_jax._model.copies import suspect_repeats
from cnngp_jax._model.limits import with_limits_apart
from cnngp_jax._model.model import Model
from cnngp_jax._model.observations import used_columns
from cnngp_jax._options import ModelOptions, PredictOptions
from cnngp_jax._parts.hurdle import fitted_kind
from cnngp_jax._parts.specifying import Specified, model_of
from cnngp_jax._runtime.types import Bools, notice, silenced

Options = TypeVar("Options", bound=ModelOptions)


class Settling:
    """The steps, which a checkpoint's migration may change to keep the rows that its run had."""

    def settle(self, options: Options) -> tuple[Options, list[Specified]]:
        """Options that leave nothing to decide on any subset of their rows, and their models."""
        table, model = as_table(options.data), model_of(options)
        refuse_idle_powers(options.formula)
        if not len(table):
            raise ValueError("The data have no rows.")
        places = [*coordinate_names(table, options.coords), *filter(None, [model.time])]
        used = used_columns(model) | dict.fromkeys(places, Use.AS_IT_IS)
        require_used_axes(table, [*used, *model.sides[0].columns], options.coords is None)
        table = with_limits_apart(model, _with_classes_numbered(model, table))
        options = self.with_covariates(
            self.without_no_data(replace(options, data=table), used), model
        )
        parts = self.specify(options)
        if lacking := len(options.data) - len(parts[-1].rows):
            names = " and ".join(parts[0].spec.observations.responses)
            notice(f"{lacking:,} of {len(options.data):,} rows lack {names} and are left out.")
        options, parts = self.without_copies(options, parts)
        if options.family is None:
            fitted_kind(model.hurdle).require_described(parts[0].spec.observations)
        return replace(options, lonlat=parts[0].spec.observations.space.lonlat), parts

    def specify(self, options: ModelOptions) -> list[Specified]:
        return fitted_kind(options.hurdle).specify(options, self.declared_types(options))

    def declared_types(self, options: ModelOptions) -> dict[str, ColumnType]:
        return {}

    def without_no_data(self, options: Options, used: dict[str, Use]) -> Options:
        """A row with a code is left out. So is one with a gap, if the user has given `missing`."""
        missing, responses = spellings(options.missing), model_of(options).sides[0].columns
        classes = own_columns(dict.fromkeys(responses, Use.AS_IT_IS) | used, options)
        table, coded = without_codes(options.data, classes, missing)
        lacking = np.zeros(len(table), bool)
        for name in coded.keys() & used:
            lacking |= column(table, name).isna().to_numpy() if missing else coded[name]
        if lacking.all():
            raise ValueError(f"Every row has no data in one of {sorted(coded.keys() & used)}.")
        if lacking.any():
            notice(
                f"{lacking.sum():,} of {len(table):,} rows have no data for a covariate or a "
                f"coordinate, and are left out: {first_rows(table.index, lacking)}."
            )
        return replace(options, data=table[~lacking] if lacking.any() else table)

    def with_covariates(self, options: Options, model: Model) -> Options:
        """The same options, with the covariates as columns of the rows that have them all."""
        table, missing = options.data, spellings(options.missing)
        used, crs = used_columns(model), options.crs
        if has_covariates(options):
            with silenced():  # The fit will say it.
                space = find_space(table, options.coords, options.lonlat, crs)
            covariates = open_covariates(options.covariates, used, space, missing, model.time)
            stated = [layer.crs for layer in covariates.layers.values() if layer.crs]
            if stated and not space.known_crs:
                notice(
                    f"The rows have no CRS, so they are taken to be in the covariates', "
                    f"{crs_name(stated[0])!r}. If they are not, give crs (--crs)."
                )
                with silenced():
                    space = find_space(table, options.coords, options.lonlat, crs := stated[0])
                    covariates = open_covariates(
                        options.covariates, used, space, missing, model.time
                    )
            if covariates.unused:
                notice(f"The model does not use the covariates {covariates.unused}.")
            table, gaps = covariates.added_to(table)
            if (lacking := gaps.rows(len(table))).all() and len(table):
                raise ValueError(
                    f"No row has every covariate: they {', or '.join(gaps)}. Check coords and crs; "
                    "for degrees give crs='EPSG:4326'."
                )
            gaps.notice(table.index, "They are left out.")
            table = table[~lacking]
        require_focal_means(used, table)
        return replace(options, data=table, crs=crs, covariates=None)

    def without_copies(
        self, options: Options, parts: list[Specified]
    ) -> tuple[Options, list[Specified]]:
        """Only a row that equals another in every column is ever left out."""
        table, suspects = options.data, suspect_repeats(parts[0].spec.observations)
        if suspects.any() and (copied := _duplicates(table)).any():
            notice(
                f"{copied.sum():,} of {len(table):,} rows are duplicates of an earlier row in "
                f"every column: {first_rows(table.index, copied)}. A copy is not a second "
                "measurement, so they are left out."
            )
            with silenced():
                parts = self.specify(options := replace(options, data=table[~copied]))
            suspects = suspect_repeats(parts[0].spec.observations)
        spec, rows = parts[0]
        given = {name.partition("[")[0] for name in spec.priors._names()}
        noise = options.noise_sd or given & {"tau_sq", "dispersion"}
        if suspects.any() and not spec.observations.model.family.support.whole and not noise:
            raise ValueError(
                f"The response in {first_rows(options.data.index[rows], suspects)} repeats that of "
                "another row at the same place, though they differ in other columns. That says "
                "there is no noise. If a join copied it, keep one row of each. If they are "
                "measurements, give noise_sd, or a prior that keeps tau_sq above zero (or "
                "dispersion finite)."
            )
        return options, parts


def _with_classes_numbered(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """Of an ordinal response. Only an ordered categorical says which label is the higher."""
    for name in model.sides[0].columns if model.family.name == "ordinal" else ():
        values = column(table, name)
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
            notice(f"The classes of {name!r} are numbered from 1: {list(values.cat.categories)}.")
            table = table.assign(**{values.name: (values.cat.codes + 1).where(values.notna())})
        elif read_cells(values).is_text.any():
            raise ValueError(
                f"The order of the classes of {name!r} is not known. Number them, or make the "
                "column an ordered pandas categorical."
            )
    return table


def _duplicates(table: pd.DataFrame) -> Bools:
    """An index with a name, such as a tree's ID, counts as a column. Line numbers do not."""
    named = any(name not in (None, "line") for name in table.index.names)
    return (
        table.reset_index(drop=not named, allow_duplicates=True).astype(str).duplicated().to_numpy()
    )


def own_columns(used: Mapping[str, Use], options: ModelOptions | PredictOptions) -> dict[str, bool]:
    """Those that no covariate replaces, and whether each holds classes."""
    given = list(options.covariates or ()) if has_covariates(options) else []
    own = (name for name in used if not any(same_name(name, each) for each in given))
    return {name: used[name] == Use.CLASSES for name in own}


def has_covariates(options: ModelOptions | PredictOptions) -> bool:
    given = options.covariates
    if not isinstance(given, Mapping | None) or not all(isinstance(n, str) for n in given or ()):
        raise TypeError("covariates must map names to rasters, as in {'ndvi': 'ndvi.tif'}.")
    return bool(given)
