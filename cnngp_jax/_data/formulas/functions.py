"""The functions that a formula may call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.patsy_compat import Treatment

from cnngp_jax._runtime.types import Floats

_OF_ONE = "abs arcsin arctan cos exp expm1 log10 log1p log2 sin sqrt tan tanh"


def _of_one(function: np.ufunc) -> Callable[[Floats], Floats]:
    """NumPy would take a second argument as the place to write to."""
    return lambda x: function(x)


def _logarithm(x: Floats, base: Floats | None = None) -> Floats:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _of_several(function: np.ufunc) -> Callable[..., Floats]:
    return lambda x, y, *more: function.reduce(np.broadcast_arrays(x, y, *more))


def _cubic_spline(name: str, values: Floats, *arguments: object, **options: Any) -> object:
    """Without constraints the columns sum to one, so beside an intercept one must go."""
    state = options["_state"]
    if name == "cr" and (*arguments, options.get("df"))[0] == 2 and "constraints" not in options:
        # Two knots make a straight line, which formulaic fails to build.
        low, high = state.setdefault("knots", (np.nanmin(values), np.nanmax(values)))
        share = (values - low) / (high - low)
        basis = {1: 1 - share, 2: share}
    else:
        basis = TRANSFORMS[name](values, *arguments, **options)
    free = state.get("constraints") is None
    return FactorValues(basis, kind="numerical", spans_intercept=free, drop_field=1)


FUNCTIONS: dict[str, Callable[..., Floats]] = {
    **{name: _of_one(getattr(np, name)) for name in _OF_ONE.split()},
    "log": _logarithm,
    "maximum": _of_several(np.maximum),
    "minimum": _of_several(np.minimum),
}
# Each gives several columns.
BASES: dict[str, Callable[..., object]] = {
    # formulaic would refuse new values outside the fitted range; hold them at its ends.
    "bs": partial(TRANSFORMS["bs"], extrapolation="clip"),  # type: ignore[arg-type]
    "cc": partial(_cubic_spline, "cc"),
    "cr": partial(_cubic_spline, "cr"),
    "poly": TRANSFORMS["poly"],  # type: ignore[dict-item]
}
# Each fills its `_state` from the first values that it sees, and then only reads it.
LEARNED: dict[str, Any] = BASES | {
    name: TRANSFORMS[name] for name in ("center", "scale", "standardize")
}
CONTRASTS: dict[str, Any] = {"Sum": TRANSFORMS["Sum"], "Treatment": Treatment}
CONSTANTS = {"pi": np.pi, "np.pi": np.pi}

KNOWN = {"C", "I", *FUNCTIONS, *LEARNED, *CONTRASTS}
KEYWORDS = {
    *("base", "center", "constraints", "contrasts", "ddof", "degree", "df", "extrapolation"),
    *("include_intercept", "knots", "levels", "lower_bound", "raw", "reference", "rescale"),
    *("scale", "upper_bound"),
}
# What R's users will try first.
COUNTERPARTS = {
    **dict.fromkeys(("factor", "as.factor"), "C(...)"),
    **dict.fromkeys(("ns", "s"), "cr(..., df=5)"),
    **dict.fromkeys(("pmax", "pmin"), "maximum or minimum"),
    **dict.fromkeys(("asin", "atan"), "arcsin or arctan"),
    "as.numeric": "I(1 * ...)",
    "cbind": "the argument trials",
    "offset": "the argument offset",
    "relevel": "C(..., Treatment('level'))",
}


def function_name(spelled: str) -> str:
    """Functions may carry NumPy's prefix."""
    bare = spelled.removeprefix("np.")
    return bare if bare in FUNCTIONS else spelled
