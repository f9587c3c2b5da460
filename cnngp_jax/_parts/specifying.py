"""From the options of `fit`, whose rows are settled, to the `Specification` of one model."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from cnngp_jax._data.columns.column_types import ColumnType
from cnngp_jax._data.places.space import Space, find_space
from cnngp_jax._gp.geometry import MAX_NEIGHBORS, as_clustering, require_compatible
from cnngp_jax._gp.sites import merged_points
from cnngp_jax._model.model import Model
from cnngp_jax._model.observations import observe
from cnngp_jax._model.parameters import kind_of
from cnngp_jax._model.priors import Priors
from cnngp_jax._model.specification import (
    Specification,
    choose_kernel,
    choose_method,
    require_supported,
    settle_smoothness,
)
from cnngp_jax._options import ModelOptions
from cnngp_jax._runtime.types import Ints, require_count


class Specified(NamedTuple):
    spec: Specification
    rows: Ints  # the positions of those that it uses


def specify(options: ModelOptions, declared: Mapping[str, ColumnType]) -> Specified:
    """`declared` holds the types of any columns that are not to be decided from their values."""
    priors, table = priors_of(options), options.data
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
    merge = partial(merged_points, isotropic=kernel._isotropic, usual_range=not _on_phi(priors))
    observations, rows = observe(table, space, model_of(options), merge, declared)
    require_supported(observations, clustering, priors)
    method = choose_method(options.method, observations, kernel, priors)
    return Specified(
        Specification(observations, kernel, sample_nu, neighbors, method, clustering, priors), rows
    )


def require_unit_of_range(space: Space, priors: Priors) -> None:
    """Where only their names say that the coordinates are degrees."""
    if space.lonlat and not space.crs and _on_phi(priors):
        raise ValueError(
            f"{space.coords[:2]} are degrees, so the prior on phi could be per km or per degree. "
            "Give lonlat=True (--lonlat) for km on the globe, or lonlat=False for planar degrees."
        )


def _on_phi(priors: Priors) -> bool:
    return "phi" in map(kind_of, priors._names())


def model_of(options: ModelOptions) -> Model:
    return Model.of(vars(options))


def priors_of(options: ModelOptions) -> Priors:
    if not isinstance(options.priors, Priors | None):
        raise TypeError(
            f"priors must be a Priors(...) object, not {type(options.priors).__name__}."
        )
    return options.priors or Priors()
