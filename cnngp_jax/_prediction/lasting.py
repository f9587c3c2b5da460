"""Lasting processes at new sites, for rows that come in the blocks of a space-time process."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from cnngp_jax._prediction.kriging import FieldDraws
from cnngp_jax._prediction.stream import Task
from cnngp_jax._types import Ints

_BLOCKS_KEPT = 4


class DrawsOnDemand:
    """A block that has been forgotten is drawn again, to the same values."""

    def __init__(self, blocks: Iterable[tuple[Ints, Task]], n_sites: int) -> None:
        self._block_of, tasks = np.empty(n_sites, int), list[Task]()
        for number, (sites, task) in enumerate(blocks):
            self._block_of[sites] = number
            tasks.append(task)
        self._drawn = lru_cache(_BLOCKS_KEPT)(lambda number: tasks[number]())

    def at(self, sites: Ints) -> tuple[Ints, FieldDraws]:
        """Those distinct sites in some order, and the draws there."""
        found, parts = [], []
        for number in np.unique(self._block_of[sites]):
            own, draws = self._drawn(number)
            wanted = np.isin(own, sites, kind="table")
            found.append(own[wanted])
            parts.append([values[wanted] for values in draws])
        return np.concatenate(found), FieldDraws(*map(np.concatenate, zip(*parts, strict=True)))
