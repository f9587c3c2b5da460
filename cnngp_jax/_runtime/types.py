"""Names and checks that every layer shares."""

import sys
import traceback
import warnings
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager
from importlib import import_module
from numbers import Integral
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

# The command line's help imports this file, and must not wait for NumPy or JAX.
if TYPE_CHECKING:
    import jax
    import numpy as np
    from numpy.typing import NDArray

    # On the host.
    Floats: TypeAlias = NDArray[np.floating[Any]]
    Ints: TypeAlias = NDArray[np.integer[Any]]
    Bools: TypeAlias = NDArray[np.bool_]
    # Pytrees hold NumPy arrays on the host, and JAX arrays or tracers under jit.
    Array: TypeAlias = jax.Array | NDArray[Any]
else:
    Floats = Ints = Bools = Array = object

Item = TypeVar("Item")
EXTRAPOLATE = "If that is as you mean it, give extrapolate=True (--extrapolate)."


class DataNotice(UserWarning):
    """Something was done to the data that the user should know of; the result is sound."""


class ReliabilityWarning(UserWarning):
    """The result may mislead. The message names the remedy."""


def notice(message: str) -> None:
    _warn(message, DataNotice)


def caution(message: str) -> None:
    _warn(message, ReliabilityWarning)


def _warn(message: str, category: type[Warning]) -> None:
    """Point at the user's own line, however deep in the package this is."""
    frames = enumerate(traceback.walk_stack(sys._getframe()), start=1)
    outside = (
        i
        for i, (frame, _) in frames
        if not frame.f_globals.get("__name__", "").startswith("cnngp_jax")
    )
    warnings.warn(message, category, stacklevel=next(outside, 1))


def silenced() -> AbstractContextManager[object]:
    """A context for work that is done twice, and should be remarked on once."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def as_tuple(names: Iterable[Item]) -> tuple[Item, ...]:
    """A lone name stands for itself, and not for its letters."""
    return cast(tuple[Item], (names,)) if isinstance(names, str) else tuple(names)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"This needs {module}. In cnngp-jax's folder, run: pip install '.[{extra}]'"
        ) from None


def require_count(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or say why it is not a whole number within the limits."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= least and (most is None or count <= most):
            return count
    limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{name} must be a whole number {limits}, not {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Say so if `value` is not one of the named `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
