"""A transform of a raster is taken in its cells, and then interpolated.

Between cells that face 350 and 10 degrees, cos(aspect) is near 1, though the mean aspect is 180.
So beside such a covariate a table has its values in the four cells around each row, and their
weights.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from cnngp_jax._runtime.types import Floats


def corner_names(name: str) -> list[str]:
    return [f"({part} {k} of {name})" for part in ("cell", "weight") for k in range(4)]


def corners_in(table: pd.DataFrame, names: Iterable[str]) -> dict[str, Floats]:
    """Those of these columns' that the table has."""
    wanted = (each for name in names for each in corner_names(name))
    return {each: table[each].to_numpy() for each in wanted if each in table}


def interpolated(transform: Callable[[Floats], Any], table: pd.DataFrame, name: str) -> Any:
    """A truth is the nearest cell's. A cell in which the transform has no value has no weight."""
    like = transform(table[name].to_numpy())  # A basis learns its knots from these.
    cells, weights = table[corner_names(name)].to_numpy().T.reshape(2, 4, -1)
    nearest = weights.argmax(axis=0), np.arange(len(table))

    def blend(parts: list[Any]) -> Any:
        values = np.array(parts)
        if values.dtype == bool:
            return values[nearest]
        own = weights.reshape(*weights.shape, *[1] * (values.ndim - 2)) * np.isfinite(values)
        mean = np.sum(np.where(own > 0, values, 0) * own, axis=0) / own.sum(axis=0)
        return np.where(np.isfinite(values[nearest]), mean, np.nan)

    parts = list(map(transform, cells))
    if isinstance(like, dict):
        result = {key: blend([np.asarray(each[key]) for each in parts]) for key in like}
    else:
        result = blend(list(map(np.asarray, parts)))
    metadata = getattr(like, "__formulaic_metadata__", None)
    return result if metadata is None else FactorValues(result, metadata)
