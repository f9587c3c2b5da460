"""Results that are computed a chunk at a time, as they are written."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cnngp_jax._data.places.places import Cube, Places
from cnngp_jax._runtime.types import Floats, Ints

SCALE = "scale"
_ROWS_AT_ONCE = 100_000


def with_scale(table: pd.DataFrame) -> pd.DataFrame:
    """A file has no name for its columns as a whole, so any such name becomes a column."""
    return table.assign(**{SCALE: table.columns.name}) if table.columns.name else table


@dataclass(frozen=True)
class Output:
    places: Places
    values: Callable[[Ints], pd.DataFrame]  # the result columns at some rows
    scale: str  # what they are of, such as log(agb)
    shows_scale: bool  # whether a table, which has no other place for that, gets a column of it

    @cached_property
    def columns(self) -> list[str]:
        return list(self.values(np.arange(0)))

    def name(self, label: object) -> str:
        """A coordinate's name, kept apart from those of the results."""
        taken = label in self.columns or (self.shows_scale and label == SCALE)
        return f"{label}_" if taken else str(label)

    def batches(self) -> Iterator[Ints]:
        count = len(self.places.labels)
        for start in range(0, max(1, count), _ROWS_AT_ONCE):
            yield np.arange(start, min(start + _ROWS_AT_ONCE, count))

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Coordinates, further axes and results, in the order of the rows."""
        labels = self.places.labels.rename(columns=self.name)
        # Dates of other calendars are objects that no table format knows.
        for name in labels.columns[labels.dtypes == np.dtype(object)]:
            labels[name] = labels[name].map(str, na_action="ignore").astype("string")
        for rows in self.batches():
            parts = (labels.iloc[rows], self.values(rows))
            chunk = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
            yield chunk.assign(**{SCALE: self.scale}) if self.shows_scale else chunk

    def strips(self, cube: Cube) -> Iterator[tuple[int, int, Floats]]:
        """A layer's number, a strip's first row, and its values of shape (columns, rows, width)."""
        *layers, height, width = cube.shape
        step, order = max(1, _ROWS_AT_ONCE // width), np.argsort(cube.slots, kind="stable")
        slots = cube.slots[order]
        for layer in range(int(np.prod(layers))):
            for top in range(0, height, step):
                start, size = (layer * height + top) * width, min(step, height - top) * width
                rows = order[slice(*np.searchsorted(slots, [start, start + size]))]
                strip = np.full((len(self.columns), size), np.nan)
                strip[:, cube.slots[rows] - start] = self.values(rows).to_numpy().T
                yield layer, top, strip.reshape(len(strip), -1, width)
