"""Columns of text as numbers, wherever that loses nothing and the decimal mark is clear."""

import re
from collections.abc import Sequence, Set
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cnngp_jax._data.columns.cells import CODE, are_codes
from cnngp_jax._io.reading.sheet import (
    ALWAYS_MISSING,
    EITHER_WAY,
    GAP,
    MISSING_NUMBER,
    NUMBER,
    ODD_NEGATIVE,
    WIDE_FORM,
    WIDE_FORMS,
    Sheet,
    is_number,
)
from cnngp_jax._runtime.types import Floats, Ints, notice

LONG_ID = r"[+-]?\d{16,}"
_LOST_AS_NUMBER = r"\+.*|-?0\d.*|-?\.\d+|.*\.(?:\d+0)?|.*\d[eE].*"
_CODED = re.compile(rf" (?:{CODE}) ")
_USUAL_GAPS = ["", "NA", "N/A", "#N/A", "NULL", "null", "None", "-", "."]
_ANY_CASE_MISSING = {
    "".join(letters)
    for word in ALWAYS_MISSING
    for letters in product(*zip(word, word.upper(), strict=True))
}
_SAMPLE_CELLS, _SAMPLE_ROWS = 2000, 3


class Floating(NamedTuple):
    """The columns whose first cells show a decimal mark, which the parser may convert itself."""

    columns: Set[int]
    mark: str
    gap: str

    @classmethod
    def among(
        cls, rows: list[list[str]], texts: Set[int], decimal: str | None, missing: Sequence[str]
    ) -> "Floating":
        cells = dict(enumerate(zip(*rows, strict=False)))
        marks = {i: next(filter(None, map(_mark_shown, own)), "") for i, own in cells.items()}
        mark = decimal or max(".,", key=list(marks.values()).count)
        columns = {i for i in cells if marks[i] == mark and i not in texts and not missing}
        columns -= {i for i in columns if _CODED.search(" ".join(("", *cells[i], "")))}
        gap = next((gap for gap in _USUAL_GAPS if any(gap in cells[i] for i in columns)), "")
        return cls(columns, mark, gap)


def typed_columns(
    sheet: Sheet, decimal: str | None, usual: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    """By position. Arrow converts the plain ones, and a `Column` reads each of the others."""
    index = pd.Index(sheet.lines, name="line")
    count = max(_SAMPLE_ROWS, _SAMPLE_CELLS // len(sheet.names))
    found, careful = dict[int, object](), dict[int, Column]()
    samples = {}
    for i, cells in enumerate(sheet.columns):
        if cells.type == pa.string():
            samples[i] = [cell.strip() for cell in cells[:: 1 + len(index) // count].to_pylist()]
        else:
            found[i] = np.require(cells.to_numpy(), requirements="W")
    marks = {_mark_shown(cell) for own in samples.values() for cell in own} - {""}
    marks |= {sheet.mark} if found else set()
    plain_mark = decimal or (None if len(marks) > 1 else next(iter(marks), usual))
    for i, sample in samples.items():
        name, cells = sheet.names[i], sheet.columns[i]
        words = set(map(str.lower, sample)) - MISSING_NUMBER - set(missing)
        wordy = bool(words) and not any(map(_could_be_number, words))
        numbers = None if wordy or i in sheet.texts else _plain(cells, plain_mark, missing)
        if numbers is not None:
            found[i] = numbers
            continue
        text = pc.utf8_trim_whitespace(cells).to_pandas(types_mapper=_as_text).set_axis(index)
        if wordy or _are_labels(text, sheet, i):
            found[i] = _labels(text, missing)
        else:
            careful[i] = Column(name, text, missing)
    marks = marks.union(*(column.marks for column in careful.values()))
    of_file = next(iter(marks)) if len(marks) == 1 else None
    found |= {i: column.typed(decimal, of_file, usual) for i, column in careful.items()}
    return pd.DataFrame(dict(sorted(found.items())), index, copy=False)


def _as_text(_: pa.DataType) -> pd.StringDtype:
    return pd.StringDtype("pyarrow", np.nan)


def _mark_shown(cell: str) -> str:
    """The decimal mark of a number that can have only one."""
    marks = "".join(mark for mark in ".," if re.fullmatch(NUMBER[mark], cell))
    return marks if len(marks) == 1 else ""


def _could_be_number(cell: str) -> bool:
    return is_number(cell.strip("()-<>=≤≥ ")) or cell.lstrip("+-") in ("inf", "infinity")


def _plain(
    cells: pa.ChunkedArray, mark: str | None, missing: Sequence[str]
) -> Floats | Ints | None:
    """None unless each cell is a gap or a bare number, and none is a code such as 007."""
    if mark != "." and pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    cells = pc.replace_substring(cells, ",", ".") if mark == "," else cells
    # Arrow is slow to fail, so the first cells tell what to try.
    first = "".join(cells[:20].to_pylist())
    for kind in [pa.int64()] * ("." not in first) + [pa.float64()]:
        for gaps in ([], [*_USUAL_GAPS, *missing])[bool(missing) :]:
            known = pc.if_else(pc.is_in(cells, pa.array(gaps)), None, cells) if gaps else cells
            with suppress(pa.ArrowInvalid):
                known[:1000].cast(kind)
                numbers = known.cast(kind).to_numpy()
                whole = cells if kind == pa.int64() else cells.filter(np.rint(numbers) == numbers)
                padded = whole.filter(pc.starts_with(whole, "0"))
                coded = len(padded) and pc.any(pc.match_substring_regex(padded, "^0[^.]")).as_py()
                huge = np.fmax.reduce(np.abs(numbers), initial=0) >= 1e15
                return None if coded or huge else np.require(numbers, requirements="W")
    return None


def _are_labels(text: pd.Series, sheet: Sheet, position: int) -> bool:
    """Whether numbers that the file stores as text would lose something as numbers."""
    if position not in sheet.texts:
        return False
    distinct = pd.Series(text.unique())
    bare = distinct[distinct.str.fullmatch(r"[+-]?[\d.]+(?:[eE][+-]?\d+)?")]
    # Two spellings of one number, as 12.1 and 12.10, give labels away in any file.
    merged = pd.to_numeric(bare, errors="coerce").dropna().duplicated().any()
    return bool(merged or (sheet.has_numbers and bare.str.fullmatch(_LOST_AS_NUMBER).any()))


def _labels(text: pd.Series, missing: Sequence[str]) -> pd.Series:
    absent = text.isin([*_ANY_CASE_MISSING, *missing])
    rows = (slice(20), slice(None))  # the first few mostly settle it
    if all((absent[some] | text[some].str.lower().isin(["true", "false"])).all() for some in rows):
        return (text.str.lower() == "true").astype(float).mask(absent)
    return text.mask(absent)


class Column:
    """However its numbers are spelled. `marks` are those that some cell can be read only with."""

    def __init__(self, name: str, cells: pd.Series, missing: Sequence[str]) -> None:
        self.name, self.cells = name, cells.mask(cells.isin(list(missing)), "")
        present = self.cells[~self.cells.str.lower().isin(MISSING_NUMBER)]
        if present.str.contains(WIDE_FORM).any():
            present = present.str.translate(WIDE_FORMS)
        # Limits such as <0,01 keep their signs, and get the decimal mark of the other numbers.
        signs = present.str.extract(r"^([<>]=?|[≤≥])(?=\s*[-\d.,])")[0].fillna("")
        self.signs = signs if (signs == "").any() else signs.str[:0]
        self.present = present.mask(self.signs != "", present.str.lstrip("<>=≤≥ "))
        self.reads = {mark: self.present.str.fullmatch(NUMBER[mark]) for mark in ".,"}
        self._move_signs_forward()
        self.infinite = self.present.str.fullmatch(r"(?i)[+-]?inf(?:inity)?")
        readable = (self.reads["."] | self.reads[","] | self.infinite).sum()
        self.numeric = 2 * readable > len(present) or not len(present)
        self.numeric = self.numeric and not are_codes(self.present) and not self._has_long_ids()
        self.marks = {
            mark
            for mark, other in (".,", ",.")
            if self.numeric and (self.reads[mark] & ~self.reads[other]).any()
        }

    def typed(self, decimal: str | None, of_file: str | None, usual: str | None) -> pd.Series:
        if not self.numeric:
            return _labels(self.cells, ())
        mark = decimal or self._decimal(of_file, usual)
        plain = self.present.str.replace(GAP + ("|," if mark == "." else r"|\."), "", regex=True)
        plain = plain.str.replace(",", ".").where(self.reads[mark], self.present)
        if not (self.reads[mark] | self.infinite).all() or (self.signs != "").any():
            # Left as text, so that using the column names the cells that are not numbers.
            unread = ~self.reads[mark] & self.reads["," if mark == "." else "."]
            if unread.any():
                raise self._unclear(unread, f"does not have the decimal mark {mark!r}")
            return (self.signs + plain).reindex(self.cells.index).rename(self.name)
        numbers = pd.Series(plain.to_numpy(dtype=object).astype(float), plain.index)
        numbers = numbers.reindex(self.cells.index)
        if plain.str.fullmatch(r"[+-]?\d{1,15}").all() and numbers.notna().all():
            numbers = numbers.astype(np.int64)
        return numbers.rename(self.name)

    def _move_signs_forward(self) -> None:
        """Accounts write (3.5) or 3.5- for -3.5. Among whole numbers these could be classes."""
        if (self.reads["."] | self.reads[","]).all() or self.present.str.startswith("-").any():
            return
        odd = self.present.str.fullmatch(ODD_NEGATIVE)
        numeric = 2 * (odd | self.reads["."] | self.reads[","]).sum() > len(odd)
        if odd.any() and numeric and self.present.str.contains("[.,]").any():
            line = odd.idxmax()
            notice(
                f"Column {self.name!r} has {odd.sum():,} values such as {self.present[line]!r} "
                f"(line {line}), which are read as negative. Retype them if they are not."
            )
            self.present = self.present.mask(odd, "-" + self.present.str.strip("()-"))
            self.reads = {mark: self.present.str.fullmatch(NUMBER[mark]) for mark in ".,"}

    def _has_long_ids(self) -> bool:
        """A float holds only 15 digits for certain."""
        whole = self.present[self.reads["."] | self.reads[","]]
        return whole.str.fullmatch(LONG_ID).any() and whole.str.fullmatch(r"[+-]?\d+").all()

    def _decimal(self, of_file: str | None, usual: str | None) -> str:
        if self.marks:
            return max(sorted(self.marks), key=lambda mark: self.reads[mark].sum())
        either_way = self.present.str.fullmatch(EITHER_WAY)
        if of_file or not either_way.any():
            return of_file or "."
        if usual and self.present[either_way].str.contains(usual, regex=False).all():
            return usual
        raise self._unclear(either_way, "could have a decimal mark or a thousands mark")

    def _unclear(self, flagged: pd.Series, problem: str) -> ValueError:
        line = flagged.idxmax()
        return ValueError(
            f"{self.present[line]!r} in column {self.name!r}, line {line}, {problem}. "
            "Correct it, or say which the file uses with decimal (--decimal)"
        )
