"""The quantity that a response such as `log(agb)` is about."""

import ast
import math

from cnngp_jax._families.shared.transforms import Transform
from cnngp_jax._inputs.formulas.expressions import column_name
from cnngp_jax._inputs.formulas.terms import Side
from cnngp_jax._inputs.formulas.transforms import function_name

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
