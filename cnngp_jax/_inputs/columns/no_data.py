"""Numbers that stand for "no data" although nothing declares them."""

import numpy as np

from cnngp_jax._types import Bools, Floats, Ints

# No measurement is one of these by chance while all the others are far away.
SURE_CODES = (
    *(-999, -999.9, -999.99, -7777, -8888, -9998, -9999, -9999.9, -9999.99, -99999, -999999),
    *(-9999999, -32768, -32767, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1),
)
# The largest of some skewed values might be one of these, so they need more evidence.
_LIKELY = (
    *(-99, -99.9, -99.99, -3000, 253, 254, 255, 999, 999.9, 999.99, 9998, 9999, 9999.9, 9999.99),
    *(99999, 999999, 32766, 32767, 65534, 65535),
)
USUAL_CODES = (*SURE_CODES, *_LIKELY)
# netCDF's defaults and the ends of the floating-point types all lie beyond this.
ABSURD = 0.999e20
_ORDINARY = 1e15
# What spreadsheets and databases put in an empty cell for a date.
_BLANK_DATES = ("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "9999-12-31")


def find_fill_values(values: Floats | Ints, certain: bool = False) -> list[float]:
    """The usual no-data codes that lie at an end of `values`, far from all the others.

    If `certain`, not those that could still be measurements, such as 255 beside 0 to 100.
    """
    rest, found = values[np.isfinite(values)], []
    while rest.size:
        ends = (float(end) for end in (rest.min(), rest.max()))
        code = next((end for end in ends if _is_fill(end, rest, certain)), None)
        if code is None:
            break
        found.append(code)
        rest = rest[rest != code]
    return found


def find_blank_dates(days: Floats) -> list[float]:
    """The same for days since 1970."""
    blanks = np.array(_BLANK_DATES, "datetime64[D]").astype(np.float64)
    others = days[np.isfinite(days) & ~np.isin(days, blanks)]
    reach = max(3650, np.ptp(others)) if others.size else 0
    present = blanks[np.isin(blanks, days)].tolist()
    return [day for day in present if np.all(np.abs(others - day) > reach)]


def _is_fill(value: float, values: Floats | Ints, certain: bool) -> bool:
    if abs(value) >= ABSURD:
        sizes = np.abs(values)
        few = len(np.unique(values[sizes >= ABSURD])) <= 3
        return few and not np.any((sizes >= _ORDINARY) & (sizes < ABSURD))
    if not _among(value, USUAL_CODES):
        return False
    # A column may have a second code beside this one, or at its other end.
    others, sure = values[np.abs(values) < ABSURD].astype(np.float64), _among(value, SURE_CODES)
    distinct = np.unique(others)
    others = distinct[~_among(distinct, USUAL_CODES)]
    if not others.size:
        return bool(sure)
    gap, spread = np.abs(others - value).min(), np.ptp(others)
    if sure:
        return bool(gap > abs(value) / 2)
    # A mask may be 0 and 255.
    varied = spread > 0 or abs(value) > 1000
    return bool(varied and gap > max(abs(value) / 2, spread * (10 if certain else 1)))


def _among(values: Floats | float, codes: tuple[float, ...]) -> Bools:
    """Also as single precision has them."""
    return np.isin(values, [*codes, *np.array(codes, np.float32).tolist()])
