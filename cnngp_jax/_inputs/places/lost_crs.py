"""Recognise coordinates that came with a CRS, after pandas has dropped the frame's `attrs`.

`merge`, `join` and `concat` leave no trace of them, so the last few tables are remembered here.
This only ever leads to a notice: no result depends on it.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._inputs.places.crs import same_crs
from cnngp_jax._types import Floats

_MAX_VALUES = 250_000
_ROWS_COMPARED = 5000
_LEAST_SHARE = 0.1


class _Seen(NamedTuple):
    crs: str
    values: tuple[Floats, Floats]  # distinct, of each coordinate
    share: float  # of the rows, that these values account for


_recent: deque[_Seen] = deque(maxlen=8)


def remember_crs(east: pd.Series, north: pd.Series, crs: str) -> None:
    x, y = (np.asarray(values.unique(), float) for values in (east, north))
    share = min(1, _MAX_VALUES / max(len(x), len(y), 1))
    _recent.appendleft(_Seen(crs, (x[:_MAX_VALUES].copy(), y[:_MAX_VALUES].copy()), share))


def recall_crs(points: Floats) -> list[str]:
    """The CRSs that these very points had; several if tables were stacked."""
    sample = points[:: len(points) // _ROWS_COMPARED + 1]
    unexplained, found = np.ones(len(sample), bool), list[str]()
    for crs, (x, y), share in list(_recent):
        matched = unexplained & np.isin(sample[:, 0], x) & np.isin(sample[:, 1], y)
        if matched.sum() > _LEAST_SHARE * share * len(sample):
            unexplained &= ~matched
            if not any(same_crs(crs, other) for other in found):
                found.append(crs)
    return found
