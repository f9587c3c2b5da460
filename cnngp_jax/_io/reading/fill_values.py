"""Numbers in a file that stand for "no data": the user's own codes, and undeclared ones."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.no_data import (
    ABSURD,
    USUAL_CODES,
    declared,
    find_codes,
    is_coded,
    is_settled,
    numeric_codes,
)
from cnngp_jax._runtime.types import Bools, Floats, Ints, notice


def stored_gaps(
    name: str, stored: Floats | Ints, known: Bools, missing: Sequence[str], packed: bool
) -> Bools:
    """The `known` gaps, the user's codes and, where scaling would hide them, undeclared codes."""
    gaps = known | is_coded(stored, numeric_codes(declared(missing, name)))
    for code in find_codes(stored[~gaps]).settled(name, missing) if packed else ():
        found = stored == code
        gaps |= found
        notice(
            f"Column {name!r} has {found.sum():,} values stored as {code:.10g} before scaling, a "
            "usual code for no data, so they are read as missing."
        )
    return gaps


def mask_missing_numbers(table: pd.DataFrame, missing: Sequence[str]) -> pd.DataFrame:
    """Blank the numbers that stand for missing, and point out those that look as if they do."""
    codes = numeric_codes([text.rpartition("=")[2] for text in missing])
    # The places of a grid's cells are never missing.
    axes = table.attrs["coords"] if "grid" in table.attrs else table.index.names
    for position in _suspect_columns(table, codes):
        name, numbers = table.columns[position], table.iloc[:, position]
        if name in axes:
            continue
        values = _as_array(numbers)
        gaps = is_coded(values, numeric_codes(declared(missing, name)))
        for code in chain(*find_codes(values[~gaps])):
            found = values == code
            start = f"Column {name!r} has {found.sum():,} values of"
            if abs(code) >= ABSURD:
                gaps |= found
                notice(f"{start} {code:.7g}, a code for no data, so they are read as missing.")
            elif not is_settled(missing, name):
                text = f"{code:.0f}" if code % 1 == 0 else f"{code:.7g}"
                notice(
                    f"{start} {text}. If that means missing, say so with missing "
                    f"(--missing={text})."
                )
        if gaps.any():
            table.isetitem(position, numbers.mask(gaps))
    return table


def _as_array(numbers: pd.Series) -> Floats | Ints:
    if isinstance(numbers.dtype, np.dtype):
        return numbers.to_numpy()
    return numbers.to_numpy(np.float64, na_value=np.nan)


def _suspect_columns(table: pd.DataFrame, codes: Floats) -> list[int]:
    """Those of numbers that may hold a code, found at once for the sake of wide tables."""
    numeric = np.flatnonzero([dtype.kind in "iuf" for dtype in table.dtypes])
    if not len(table):
        return []
    suspects, step = [], max(1, 1_000_000 // len(table))
    for start in range(0, len(numeric), step):
        positions = numeric[start : start + step]
        values = table.iloc[:, positions].to_numpy(np.float64, na_value=np.nan)
        ends = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])
        usual = np.isclose(ends[..., None], USUAL_CODES, rtol=1e-6).any(axis=2)
        found = (usual | (np.abs(ends) >= ABSURD)).any(axis=0)
        if len(codes):
            found |= is_coded(values, codes).any(axis=0)
        suspects += positions[found].tolist()
    return suspects
