"""What survey reports print beside an index: means over periods, and where a population lies."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from cnngp_jax._data.places.places import Places
from cnngp_jax._data.places.sphere import wrap_longitudes
from cnngp_jax._data.regions.polygons import Membership
from cnngp_jax._predict.totals import Totals, sum_regions, summary_of
from cnngp_jax._runtime.types import Floats, Ints


def over_periods(
    totals: Totals, index: pd.Index, periods: Mapping[str, tuple[object, object]]
) -> tuple[Totals, pd.Index]:
    """Each region's average over its predicted times in each period. `index` ends with the time."""
    table = index.to_frame(index=False)
    times, parts = table.pop(table.columns[-1]), []
    for name, (first, last) in periods.items():
        if not (inside := times.between(first, last) & (totals.n_rows > 0)).any():
            raise ValueError(f"No predicted time lies in the period {name!r}, {first} to {last}.")
        parts.append(table[inside].assign(period=name))
    members = pd.concat(parts)
    group = members.groupby(list(members), sort=False, dropna=False).ngroup().to_numpy()
    shares = 1 / np.bincount(group)[group]
    averaging = sparse.csr_array((shares, (group, members.index)), (group.max() + 1, len(index)))
    found = Totals._make(averaging @ each for each in totals)
    labels = members.drop_duplicates().set_index(list(members)).index
    return found._replace(
        n_rows=found.n_rows.round().astype(int), n_missing=found.n_missing.round().astype(int)
    ), labels


def summarize_extent(
    membership: Membership,
    weights: Floats,
    places: Places,
    turn: float | None,
    means: Floats,
    draws: Iterable[tuple[Ints, Floats]],
    n_draws: int,
) -> pd.DataFrame:
    """The centre of gravity and the effective area occupied of Thorson, Pinsky and Ward (2016).

    `turn` is the span of longitudes round the globe, if the first coordinate is one.
    """
    plane = places.plane.astype(float)
    if turn:
        angle = np.angle(np.nansum(np.exp(2j * np.pi * plane[:, 0] / turn)))
        middle = wrap_longitudes(
            np.array([angle * turn / 2 / np.pi]), np.nanmedian(plane[:, 0]), turn
        )
        plane[:, 0] = wrap_longitudes(plane[:, 0], middle[0], turn)

    def moments(rows: Ints, values: Floats) -> tuple[Ints, Floats]:
        if np.any(values < 0):
            raise ValueError(
                "A centre of gravity needs amounts that are never negative. Fit their logarithm, "
                "or use a family of amounts or counts."
            )
        return rows, np.hstack([values, values**2, *(values * x[:, None] for x in plane[rows].T)])

    count = 2 + plane.shape[1]
    totals = sum_regions(
        membership, weights, means, (moments(*each) for each in draws), count * n_draws
    )
    total, squares, *weighted = np.split(totals.draws + 0 * totals.size[:, None], count, axis=1)
    parts = {f"center_{n}": x / total for n, x in zip(places.east_north, weighted, strict=True)}
    parts["area_occupied"] = total**2 / squares
    columns = {
        name + end: values
        for name, own in parts.items()
        for end, values in summary_of(own.mean(axis=1), own).items()
    }
    return pd.DataFrame({"n_rows": totals.n_rows} | columns)
