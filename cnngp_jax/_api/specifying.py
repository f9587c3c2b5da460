"""From the options of `fit` to the rows that are fitted and the model of them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from cnngp_jax._api.covariates import own_columns, with_covariates
from cnngp_jax._approximation.geometry import MAX_NEIGHBORS, as_clustering, require_compatible
from cnngp_jax._fitting.hurdle import split_priors
from cnngp_jax._fitting.plan import CHECKPOINT_FORMAT
from cnngp_jax._fitting.priors import Priors
from cnngp_jax._fitting.specification import (
    Specification,
    choose_kernel,
    choose_method,
    require_fit_for_time,
    settle_smoothness,
)
from cnngp_jax._inputs.columns.no_data import spellings, without_codes
from cnngp_jax._inputs.columns.table import column, first_rows
from cnngp_jax._inputs.copies import suspect_repeats
from cnngp_jax._inputs.covariates.usage import Use, used_columns
from cnngp_jax._inputs.formulas.corners import corners_in
from cnngp_jax._inputs.formulas.terms import parse_formula, refuse_idle_powers
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.near_repeats import merged_points
from cnngp_jax._inputs.places.frames import as_table
from cnngp_jax._inputs.places.further_axes import require_used_axes
from cnngp_jax._inputs.places.space import Space, coordinate_names, find_space
from cnngp_jax._inputs.screening import observe, require_no_pile_of_zeros
from cnngp_jax._inputs.zeros import presence_formula
from cnngp_jax._options import ModelOptions
from cnngp_jax._types import Bools, Ints, notice, require_count, silenced

Options = TypeVar("Options", bound=ModelOptions)
_SHARED_WITH_PRESENCE = (
    *("data", "coords", "lonlat", "crs"),
    *("kernel", "anisotropy", "neighbors", "clustering", "time"),
)


class Part(NamedTuple):
    spec: Specification
    rows: Ints  # the positions of those that it uses


def settle(options: Options, began: int = CHECKPOINT_FORMAT) -> tuple[Options, list[Part]]:
    """Options that leave nothing to decide on any subset of their rows, and their model.

    A run that `began` under an earlier checkpoint format keeps the rows that it had.
    """
    table, model = as_table(options.data), _model(options)
    responses = parse_formula(options.formula)[0].columns
    refuse_idle_powers(options.formula)
    if not len(table):
        raise ValueError("The data have no rows.")
    used = used_columns(options.formula, model)
    places = [*coordinate_names(table, options.coords), *filter(None, [model.time])]
    used |= dict.fromkeys(places, Use.AS_IT_IS)
    require_used_axes(table, [*used, *responses], options.coords is None)
    if began > 1:
        table = _without_no_data(table, used, options)
    options = with_covariates(replace(options, data=table), model)
    if began < 3:
        corners = list(corners_in(options.data, used))
        options = replace(options, data=options.data.drop(columns=corners))
    parts = specify_parts(options, began)
    if began > 1:
        options, parts = _without_copies(options, parts, began)
    observations = parts[0].spec.observations
    if options.family is None and not model.hurdle:
        require_no_pile_of_zeros(observations)
    return replace(options, lonlat=observations.space.lonlat), parts


def _without_no_data(
    table: pd.DataFrame, used: dict[str, Use], options: ModelOptions
) -> pd.DataFrame:
    """A row with a code is left out. So is one with a gap, if the user has given `missing`."""
    missing, responses = spellings(options.missing), parse_formula(options.formula)[0].columns
    classes = own_columns(dict.fromkeys(responses, Use.AS_IT_IS) | used, options)
    table, coded = without_codes(table, classes, missing)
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
    return table[~lacking] if lacking.any() else table


def _without_copies(options: Options, parts: list[Part], began: int) -> tuple[Options, list[Part]]:
    """Only a row that equals another in every column is ever left out."""
    table, suspects = options.data, suspect_repeats(parts[0].spec.observations)
    if suspects.any() and (copied := _duplicates(table)).any():
        notice(
            f"{copied.sum():,} of {len(table):,} rows are duplicates of an earlier row in every "
            f"column: {first_rows(table.index, copied)}. A copy is not a second measurement, so "
            "they are left out."
        )
        with silenced():
            parts = specify_parts(options := replace(options, data=table[~copied]), began)
        suspects = suspect_repeats(parts[0].spec.observations)
    spec, rows = parts[0]
    given = {name.partition("[")[0] for name in _named(spec.priors)}
    noise = options.noise_sd or given & {"tau_sq", "dispersion"}
    if suspects.any() and spec.observations.model.family.continuous and not noise:
        raise ValueError(
            f"The response in {first_rows(options.data.index[rows], suspects)} repeats that of "
            "another row at the same place, though they differ in other columns. That says there "
            "is no noise. If a join copied it, keep one row of each. If they are measurements, "
            "give noise_sd, or a prior that keeps tau_sq above zero (or dispersion finite)."
        )
    return options, parts


def _duplicates(table: pd.DataFrame) -> Bools:
    """An index with a name, such as a tree's ID, counts as a column. Line numbers do not."""
    named = any(name not in (None, "line") for name in table.index.names)
    return (
        table.reset_index(drop=not named, allow_duplicates=True).astype(str).duplicated().to_numpy()
    )


def specify_parts(options: ModelOptions, began: int = CHECKPOINT_FORMAT) -> list[Part]:
    """Under a hurdle the first is of the values above zero, and that of presence follows."""
    if not options.hurdle:
        return [_specify(options, began)]
    positive, presence = split_priors(_priors(options))
    first = _specify(replace(options, priors=positive), began)
    model = first.spec.observations.model
    of_presence = ModelOptions(
        presence_formula(options.formula, model.hurdle, model.family),
        **{name: getattr(options, name) for name in _SHARED_WITH_PRESENCE},
        family="binomial",
        priors=presence,
    )
    return [first, _specify(of_presence, began)]


def _specify(options: ModelOptions, began: int) -> Part:
    priors, table, model = _priors(options), options.data, _model(options)
    neighbors = require_count("neighbors", options.neighbors, 1, MAX_NEIGHBORS)
    space = find_space(table, options.coords, options.lonlat, options.crs)
    if options.lonlat is None:
        require_unit_of_range(space, priors)
    kernel, sample_nu = choose_kernel(
        options.kernel, options.anisotropy, len(space.coords), space.lonlat
    )
    kernel, priors = settle_smoothness(kernel, priors)
    clustering = as_clustering(options.clustering)
    require_compatible(clustering, kernel)
    if model.time is not None:
        require_fit_for_time(kernel, clustering, len(space.coords) + space.lonlat)
    merge = partial(merged_points, isotropic=kernel._isotropic, usual_range=not _on_phi(priors))
    observations, rows = observe(options.formula, table, space, model, merge, began)
    method = choose_method(options.method, observations, kernel, priors)
    spec = Specification(observations, kernel, sample_nu, neighbors, method, clustering, priors)
    return Part(spec, rows)


def require_unit_of_range(space: Space, priors: Priors) -> None:
    """Where only their names say that the coordinates are degrees."""
    if space.lonlat and not space.crs and _on_phi(priors):
        raise ValueError(
            f"{space.coords[:2]} are degrees, so the prior on phi could be per km or per degree. "
            "Give lonlat=True (--lonlat) for km on the globe, or lonlat=False for planar degrees."
        )


def _on_phi(priors: Priors) -> bool:
    return any("phi" in name and "phi_time" not in name for name in _named(priors))


def _model(options: ModelOptions) -> Model:
    return Model.of(**{name: getattr(options, name) for name in Model._fields})


def _priors(options: ModelOptions) -> Priors:
    if not isinstance(options.priors, Priors | None):
        raise TypeError(
            f"priors must be a Priors(...) object, not {type(options.priors).__name__}."
        )
    return options.priors or Priors()


def _named(priors: Priors) -> set[str]:
    """The parameters that the user has given a prior."""
    given = {name: prior for name, prior in vars(priors).items() if name != "by_name"}
    return {name for name, prior in (given | dict(priors.by_name)).items() if prior is not None}
