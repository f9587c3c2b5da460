"""Maps between the scale of a response and that of its linear predictor, on the host.

A `Link` belongs to a family. A `Transform` is what a formula's left side does to its column.
"""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr

from cnngp_jax._data.formulas.expressions import column_name
from cnngp_jax._data.formulas.functions import function_name
from cnngp_jax._data.formulas.parsing import Side
from cnngp_jax._runtime.types import Floats


class Link(NamedTuple):
    """An increasing map from the reported scale to the modelled one."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    bounded: bool = False  # whether the inverse levels off on both sides


IDENTITY, LOG = Link(np.positive, np.positive), Link(np.log, np.exp)
LOGIT = Link(logit, expit, True)


@dataclass(frozen=True)
class Transform:
    """The logarithm of z + shift to some base, or with no base its square root.

    A modelled value below zero is no root, and stands for the least z.
    """

    base: float | None
    shift: float = 0.0

    def forward(self, z: Floats) -> Floats:
        moved = z + self.shift
        return np.log(moved) / np.log(self.base) if self.base else np.sqrt(moved)

    def inverse(self, y: Floats) -> Floats:
        return (np.exp(y * np.log(self.base)) if self.base else np.maximum(y, 0) ** 2) - self.shift

    def log_slope(self, y: Floats) -> Floats:
        """Of `forward`, at the z that gives y."""
        with np.errstate(divide="ignore"):
            rate = np.log(self.base or 1)
            return -y * rate - np.log(rate) if self.base else -np.log(2 * y)

    def mean(self, location: Floats, variance: Floats) -> Floats:
        """Of z, where y is normal."""
        if self.base:
            return self.inverse(location + variance * np.log(self.base) / 2)
        sd = np.sqrt(variance) + np.finfo(float).tiny ** 0.25
        edge = location * sd * np.exp(-((location / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
        return (location**2 + variance) * ndtr(location / sd) + edge - self.shift


_BASES = {"log": math.e, "log1p": math.e, "log10": 10.0, "log2": 2.0, "sqrt": None}


def own_scale(side: Side) -> tuple[str, Transform | None]:
    """Its name, and any transform from it to the response. Raises if that cannot be undone."""
    ((term, node),) = side.factors.items()
    match node := _bare(node):
        case ast.Call(args=[inner], keywords=[]) if (name := _name(node)) in _BASES:
            shift, inner = float(name == "log1p"), _bare(inner)
            match inner:
                case ast.BinOp(rest, ast.Add(), ast.Constant(int() | float() as added)) | ast.BinOp(
                    ast.Constant(int() | float() as added), ast.Add(), rest
                ):
                    shift, inner = shift + added, rest
            if _is_amount(inner):
                name_of = column_name(inner) if isinstance(inner, ast.Name) else ast.unparse(inner)
                return name_of, Transform(_BASES[name], shift)
        case _ if _is_amount(node):
            return term, None
    raise ValueError(f"Cannot undo {term}: back_transform knows {', '.join(_BASES)}.")


def _name(call: ast.Call) -> str:
    return function_name(ast.unparse(call.func))


def _bare(node: ast.expr) -> ast.expr:
    return _bare(node.args[0]) if isinstance(node, ast.Call) and _name(node) == "I" else node


def _is_amount(node: ast.expr) -> bool:
    """A column, or such as `catch / area`, but no function, power, reciprocal or odds."""
    parts = list(ast.walk(node))
    names = [column_name(each) for each in parts if isinstance(each, ast.Name)]
    for each in parts:
        match each:
            case ast.Call() | ast.Pow() | ast.BinOp(left=ast.Constant(), op=ast.Div()):
                return False
    return len(set(names)) == len(names)
