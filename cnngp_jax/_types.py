"""Names and checks that every layer shares."""

import sys
import traceback
import warnings
from importlib import import_module
from numbers import Integral
from typing import Any, TypeAlias

# A NumPy array on the host, a JAX array or a tracer under jit: pytrees hold each in turn.
Array: TypeAlias = Any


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


def as_tuple(names: Any) -> tuple[Any, ...]:
    """A lone name stands for itself, and not for its letters."""
    return (names,) if isinstance(names, str) else tuple(names)


def import_extra(module: str, extra: str) -> Any:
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


def require_choice(name: str, value: object, choices: Any) -> None:
    """Say so if `value` is not one of the named `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
