"""Random numbers that belong to a set of rows, so that separate calls do not share theirs."""

import numpy as np

from cnngp_jax._types import Floats

# Coarse, so that a change of CRS and back keeps the value; odd, so that no grid lies on the steps.
_STEPS_PER_UNIT = 65521.377
_MIX = np.uint64(0x9E3779B97F4A7C15)


def fingerprint(rows: Floats, fitted: Floats) -> int:
    """Of the rows as a set, in whatever order. The `fitted` ones set the scale of each column."""
    origin, unit = fitted.min(axis=0), np.ptp(fitted, axis=0)
    unit = np.where(unit > 0, unit, unit.max() or 1)
    mixed = np.zeros(len(rows), np.uint64)
    for values in ((rows - origin) / unit).T:
        steps = np.clip(np.round(values * _STEPS_PER_UNIT), -(2.0**62), 2.0**62)
        mixed = (mixed + steps.astype(np.int64).view(np.uint64) + _MIX) * _MIX
        mixed ^= mixed >> np.uint64(29)
    return int(mixed.sum())
