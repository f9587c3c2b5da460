"""The quick reading of columns that plainly hold numbers or labels, many at a time.

It gives what `columns.Column` gives, and leaves every doubtful column to it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cnngp_jax._io.reading.columns import LONG_ID
from cnngp_jax._io.reading.sheet import (
    ALWAYS_MISSING,
    ANY_NUMBER,
    EITHER_WAY,
    MISSING_NUMBER,
    ODD_NEGATIVE,
    WIDE_FORM,
    Sheet,
    among,
    matches,
    raw_bytes,
)
from cnngp_jax._types import Bools, Ints

_SCREENED_CELLS = 4_000
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_USUAL_GAPS = {spell(word) for word in MISSING_NUMBER for spell in (str, str.upper, str.title)} | {
    "NaN"
}
_OTHER, _FALSE, _TRUE, _GAP, _GAP_AMONG_NUMBERS = range(-1, 4)
_WORDS = {"false": _FALSE, "true": _TRUE} | {
    word: _GAP if word in ALWAYS_MISSING else _GAP_AMONG_NUMBERS for word in MISSING_NUMBER
}


class PlainColumns:
    """`frames` holds the columns that were read, under their positions, and `left` the others.

    Numbers are read with `mark`. `marks` holds it if some of them can be read in no other way.
    """

    def __init__(
        self, sheet: Sheet, positions: Ints, decimal: str | None, missing: Sequence[str]
    ) -> None:
        self.frames: list[pd.DataFrame] = []
        self.marks: set[str] = set()
        self.mark, self.left, self._missing = decimal or ".", positions, list(missing)
        self._done, self._unsettled = np.zeros((2, sheet.width), bool)
        if not len(sheet):
            return
        top = sheet.top(max(2, _SCREENED_CELLS // sheet.width))
        absent = among(top.cells, [*_USUAL_GAPS, *missing])
        one_way = ~absent & ~matches(top.cells, EITHER_WAY)
        settles = {m: matches(top.cells, rf"[+-]?\d*[{m}]\d.*") & one_way for m in ".,"}
        self.mark = decimal or max(".,", key=lambda mark: settles[mark].sum())
        self._settled = cast(Bools, top.by_column(settles[self.mark]).any(axis=1))
        number = matches(top.cells, rf"[+-]?\d*[{self.mark}]?\d*(?:[eE][+-]?\d+)?|-?[iI]nf")
        promising = cast(Bools, top.by_column(number | absent).all(axis=1))
        for chosen, block in sheet.blocks(positions[promising[positions]]):
            self._read_numbers(block, chosen)
        for chosen, block in sheet.blocks(positions[~self._done[positions]]):
            self._read_labels(block, chosen)
        self.left = positions[~self._done[positions]]

    def give_up_unsettled(self) -> Ints:
        """Withdraw, and name, the columns whose mark might stand for thousands."""
        positions = np.flatnonzero(self._unsettled)
        self.frames = [frame.drop(columns=positions, errors="ignore") for frame in self.frames]
        return positions

    def _read_numbers(self, block: Sheet, positions: Ints) -> None:
        text, bounds = raw_bytes(block.cells)
        text = text.translate(_SWAP_MARKS) if self.mark == "," else text
        absent = among(block.cells, self._missing) if self._missing else False
        absent = absent | (bounds[1:] == bounds[:-1])
        letters = np.frombuffer(text or b" ", np.uint8)
        # No word for a gap ends in a digit. Empty cells borrow a neighbour's letter, harmlessly.
        last = letters.take(bounds[1:] - 1, mode="clip")
        odd = np.flatnonzero(~_is_digit(last) & ~absent)
        absent[odd] = among(block.cells.take(odd), _USUAL_GAPS)
        buffers = map(pa.py_buffer, (bounds, text, np.packbits(~absent, bitorder="little")))
        try:
            cells = pa.LargeStringArray.from_buffers(len(absent), *buffers)
            values = block.by_column(cells.cast(pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            if block.width > 1:
                for half in np.array_split(np.arange(block.width), 2):
                    self._read_numbers(block.columns(half), positions[half])
            return
        zero = np.flatnonzero((letters.take(bounds[:-1], mode="clip") == ord("0")) & ~absent)
        second = bounds[zero] + 1
        padded = zero[_is_digit(letters.take(second, mode="clip")) & (bounds[zero + 1] > second)]
        absent = block.by_column(absent)
        infinite = np.zeros_like(absent)
        infinite.flat[odd] = np.isinf(values.flat[odd]) & (last[odd] >= ord("A"))
        sound = cast(Bools, (((values < 1e15) & (values > -1e15)) | absent | infinite).all(axis=1))
        if infinite.any():
            sound &= 2 * infinite.sum(axis=1) < (~absent).sum(axis=1)
        sound[padded // len(block)] = False
        edges = bounds[:: len(block)].tolist()
        spans = list(pairwise(edges))
        pointed = np.array([text.find(b".", *span) >= 0 for span in spans])
        whole = sound & ~pointed & ~(absent | infinite).any(axis=1)
        if b"e" in text or b"E" in text:
            whole &= [max(text.find(b"e", *span), text.find(b"E", *span)) < 0 for span in spans]
        # Zeros after a sign can make a long number of a small one.
        if whole.any():
            sound &= ~whole | (block.by_column(np.diff(bounds)).max(axis=1) < 16)
        for chosen, dtype in ((sound & whole, np.int64), (sound & ~whole, np.float64)):
            if chosen.any():
                numbers = values[chosen].astype(dtype, copy=False).T
                self.frames.append(pd.DataFrame(numbers, columns=positions[chosen], copy=False))
        self._done[positions] = sound
        self._unsettled[positions] = sound & pointed & ~self._settled[positions]
        if self._settled[positions[sound]].any():
            self.marks = {self.mark}

    def _read_labels(self, block: Sheet, positions: Ints) -> None:
        spellings, which = _spellings(block.cells)
        word = _words(spellings, self._missing)
        present = word <= _TRUE
        # Only a cell that starts with no letter can be a number.
        text, bounds = raw_bytes(spellings)
        start = np.frombuffer(text + b" ", np.uint8)[bounds[:-1]] | 32
        doubtful = np.flatnonzero(((start < ord("a")) | (start > ord("z"))) & present)

        def count(pattern: str) -> Ints:
            found = np.zeros(len(spellings), bool)
            found[doubtful] = matches(spellings.take(doubtful), pattern)
            return block.by_column(found[which]).sum(axis=1)

        numbers = count(ANY_NUMBER)
        filled = block.by_column(present[which]).sum(axis=1)
        labels = (2 * numbers <= filled) & (filled > 0)
        if not labels.all():
            labels |= count(r"0\d+") > 0
        if not labels.all():
            labels |= (count(LONG_ID) > 0) & (count(r"[+-]?\d+") == numbers)
        if not text.isascii():
            labels &= count(f"(?s).*{WIDE_FORM}.*") == 0
        if labels.any():
            labels &= count(ODD_NEGATIVE) == 0
        if labels.any():
            chosen = np.flatnonzero(labels)
            words = block.by_column(word[which])[chosen].ravel()
            self.frames.append(_labels(block.columns(chosen), positions[chosen], words))
            self._done[positions[chosen]] = True


def as_labels(block: Sheet, positions: Ints, missing: Sequence[str]) -> pd.DataFrame:
    return _labels(block, positions, _words(block.cells, missing))


def _labels(block: Sheet, positions: Ints, word: Ints) -> pd.DataFrame:
    """Text with gaps; a column of nothing but true and false becomes ones and zeros."""
    absent = word == _GAP
    is_flag = cast(Bools, block.by_column(absent | (word == _FALSE) | (word == _TRUE)).all(axis=1))
    cells = pc.if_else(absent, None, block.cells) if absent.any() else block.cells
    text, columns = cells.to_pandas().array, {}
    for i, position in enumerate(positions):
        own = slice(i * len(block), (i + 1) * len(block))
        columns[position] = np.where(absent[own], np.nan, word[own]) if is_flag[i] else text[own]
    return pd.DataFrame(columns, copy=False)


def _spellings(cells: pa.Array) -> tuple[pa.Array, Ints | slice]:
    """Cells to look at, each spelling once if they repeat much, and the index that spreads them."""
    if pc.count_distinct(cells[:_SCREENED_CELLS]).as_py() > _SCREENED_CELLS * 0.8:
        return cells, slice(None)
    encoded = cells.dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def _words(cells: pa.Array, missing: Sequence[str]) -> Ints:
    """The meaning in `_WORDS` of each cell, or `_OTHER`."""
    found = pc.index_in(pc.ascii_lower(cells), pa.array(list(_WORDS), cells.type)).fill_null(-1)
    word = np.array([*_WORDS.values(), _OTHER], np.int8)[found.to_numpy()]
    return np.where(among(cells, missing), _GAP, word) if missing else word


def _is_digit(letters: Ints) -> Bools:
    return (letters >= ord("0")) & (letters <= ord("9"))
