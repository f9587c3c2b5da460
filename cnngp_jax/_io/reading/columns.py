"""The careful reading of one column of text cells, however its numbers are spelled."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cnngp_jax._inputs.columns.cell_values import are_codes
from cnngp_jax._io.reading.sheet import (
    ALWAYS_MISSING,
    EITHER_WAY,
    GAP,
    MISSING_NUMBER,
    NUMBER,
    ODD_NEGATIVE,
    WIDE_FORM,
    WIDE_FORMS,
)
from cnngp_jax._types import notice

LONG_ID = r"[+-]?\d{16,}"


class Column:
    """`marks` holds each decimal mark that some cell can be read only with."""

    def __init__(self, name: str, cells: pd.Series, missing: Sequence[str]) -> None:
        self.name, self.cells = name, cells.mask(cells.isin(list(missing)), "")
        present = self.cells[~self.cells.str.lower().isin(MISSING_NUMBER)]
        if present.str.contains(WIDE_FORM).any():
            present = present.str.translate(WIDE_FORMS)
        self.present = present
        self.reads = {mark: self.present.str.fullmatch(NUMBER[mark]) for mark in ".,"}
        self._move_signs_forward()
        readable = (self.reads["."] | self.reads[","]).sum()
        self.numeric = 2 * readable > len(present) or not len(present)
        self.numeric = self.numeric and not are_codes(self.present) and not self._has_long_ids()
        self.marks = {
            mark
            for mark, other in (".,", ",.")
            if self.numeric and (self.reads[mark] & ~self.reads[other]).any()
        }

    def typed(self, decimal: str | None, of_file: str | None, usual: str | None) -> pd.Series:
        if not self.numeric:
            absent = self.cells.str.lower().isin(ALWAYS_MISSING)
            labels = self.cells.mask(absent).rename(self.name)
            flags = labels.dropna().str.lower()
            if flags.isin(["true", "false"]).all():
                return (flags == "true").astype(float).reindex(labels.index)
            return labels
        mark = decimal or self._decimal(of_file, usual)
        plain = self.present.str.replace(GAP + ("|," if mark == "." else r"|\."), "", regex=True)
        plain = plain.str.replace(",", ".").where(self.reads[mark], self.present)
        infinite = self.present.str.fullmatch(r"(?i)[+-]?inf(?:inity)?")
        if not (self.reads[mark] | infinite).all():
            # Left as text, so that using the column names the cells that are not numbers.
            unread = ~self.reads[mark] & self.reads["," if mark == "." else "."]
            if unread.any():
                raise self._unclear(unread, f"does not have the decimal mark {mark!r}")
            return plain.reindex(self.cells.index).rename(self.name)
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
