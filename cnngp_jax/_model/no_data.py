"""Numbers that stand for "no data" although nothing declares them."""

import numpy as np

from cnngp_jax._types import Array

# No measurement is one of these by chance while all the others are far away.
_SURE = (
    *(-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9999999),
    *(-32768, -32767, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1),
)
# The largest of some skewed values might be one of these, so they need more evidence.
_LIKELY = (-99, -99.9, -99.99, 255, 999, 999.9, 9999, 99999, 999999, 32767, 65535)
USUAL_CODES = (*_SURE, *_LIKELY)
# netCDF's defaults and the ends of the floating-point types all lie beyond this.
ABSURD = 0.999e20
_ORDINARY = 1e15


def find_fill_values(values: Array) -> list[float]:
    """The usual no-data codes that lie at an end of `values`, far from all the others."""
    rest, found = values[np.isfinite(values)], []
    while rest.size:
        ends = (float(end) for end in (rest.min(), rest.max()))
        code = next((end for end in ends if _is_fill(end, rest)), None)
        if code is None:
            break
        found.append(code)
        rest = rest[rest != code]
    return found


def _is_fill(value: float, values: Array) -> bool:
    sure, likely = (np.isclose(value, codes, rtol=1e-7, atol=0).any() for codes in (_SURE, _LIKELY))
    if not (sure or likely or abs(value) >= ABSURD):
        return False
    others = values[values != value].astype(np.float64)
    if abs(value) >= ABSURD:
        sizes = np.abs(others)
        return bool(
            np.all((sizes < _ORDINARY) | (sizes >= ABSURD))
            and len(np.unique(others[sizes >= ABSURD])) < 3
        )
    # A column may have a second code beside this one, or at its other end.
    others = others[~np.isin(others, _SURE) & (np.abs(others) < ABSURD)]
    if not others.size:
        return bool(sure)
    gap = np.abs(others - value).min()
    if sure:
        return bool(gap > abs(value) / 2)
    spread, repeated = np.ptp(others), np.sum(values == value) > 1
    return bool(spread > 0 and gap > max(abs(value) / 2, spread * (1 if repeated else 10)))
