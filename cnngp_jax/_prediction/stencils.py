"""The four stages that halve a lattice's spacing, and the noise that belongs to each cell."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._geometry.grids import Window
from cnngp_jax._random.tabled import as_normals
from cnngp_jax._types import Floats, Ints

# By row and column modulo 4. The coarser lattice is 0. Then come the centres of its squares, as
# on a chessboard, and the middles of their sides.
_STAGE_OF = np.array([[0, 3, 0, 3], [4, 1, 4, 2], [0, 3, 0, 3], [4, 2, 4, 1]])
# How far beyond a window the coarser lattice is read.
HALO = 9


class Stage(NamedTuple):
    number: int
    reach: int  # the square of the distance, in cells, within which earlier ones are neighbours
    margin: int  # how far beyond a window the later stages read this one

    def cells(self, window: Window) -> Ints:
        """Along the rows, of shape (2, count)."""
        cells = window.cells()
        return cells[:, _STAGE_OF[cells[0] % 4, cells[1] % 4] == self.number]

    @property
    def offsets(self) -> Ints:
        """To a cell's neighbours, of shape (2, count)."""
        steps, own = Window(-3, -3, 4, 4).cells(), np.argwhere(self.number == _STAGE_OF)[0]
        earlier = _STAGE_OF[(own[0] + steps[0]) % 4, (own[1] + steps[1]) % 4] < self.number
        return steps[:, earlier & (np.sum(steps**2, axis=0) <= self.reach)]


STAGES = (Stage(1, 18, 6), Stage(2, 10, 4), Stage(3, 5, 2), Stage(4, 5, 0))


def cell_noise(seed: list[int], stage: Stage, cells: Ints, width: int, count: int) -> Floats:
    """Standard normals that depend on the cell alone, so that any window can make them again.

    `cells` are as from `Stage.cells`, in a lattice of that `width`.
    """
    bits, words = np.random.PCG64DXSM([*seed, stage.number]), -(-count // 4)
    places = cells[0] * width + cells[1] // (4 if stage.number < 3 else 2)
    raw, reached = np.empty((len(places), words), np.uint64), 0
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1).tolist()
    for start, stop in zip(starts, [*starts[1:], len(places)], strict=False):
        bits.advance((int(places[start]) - reached) * words)
        raw[start:stop] = bits.random_raw((stop - start, words))
        reached = int(places[stop - 1]) + 1
    return as_normals(raw)[:, :count]
