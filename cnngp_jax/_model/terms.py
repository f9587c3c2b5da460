"""Parse a formula, admitting only known transforms: formulaic evaluates its terms as Python."""

import ast
import re
from typing import Any, NamedTuple

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.utils.code import sanitize_variable_names

MAX_FORMULA_LENGTH = 10_000
_MAX_LITERAL_ARGUMENT = 1000

_NUMPY = "abs arcsin arctan cos exp expm1 log log10 log1p log2 maximum minimum sin sqrt tan tanh"
FUNCTIONS = {name: getattr(np, name) for name in _NUMPY.split()}
_BASES = {"bs", "cc", "cr", "poly"}
_TRANSFORMS = {"C", "I", "Sum", "Treatment", "center", "scale", "standardize", *_BASES}
_KEYWORDS = {
    *("center", "constraints", "ddof", "degree", "df", "extrapolation", "include_intercept"),
    *("knots", "levels", "lower_bound", "raw", "reference", "scale", "upper_bound"),
}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class Side(NamedTuple):
    """One side of a formula."""

    formula: Any
    columns: list[str]
    labelled: set[str]  # columns wrapped in C() or compared with text, so never read as numbers


def parse_formula(text: str) -> tuple[Side, Side]:
    """The response's side and the covariates' side."""
    if not isinstance(text, str) or len(text) > MAX_FORMULA_LENGTH:
        raise ValueError(f"formula must be a string of at most {MAX_FORMULA_LENGTH:,} characters.")
    try:
        formula: Any = Formula(text)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"Cannot read the formula {text!r}: {reason}") from None
    sides = [getattr(formula, name, None) for name in ("lhs", "rhs")]
    if any(side is None or isinstance(side, tuple) for side in sides) or not len(formula.lhs):
        raise ValueError(f"The formula must look like 'y ~ x1 + x2' or 'y ~ 1', not {text!r}.")
    _require_plain_responses(text, formula.lhs)
    return inspect_side(formula.lhs), inspect_side(formula.rhs)


def _require_plain_responses(text: str, left: Any) -> None:
    for token in tokenize(text):
        if token.kind is token.Kind.OPERATOR and token.token.startswith("~"):
            break
        if token.kind is token.Kind.OPERATOR and token.token != "+":
            raise ValueError(
                f"In a formula {token.token!r} is not arithmetic. Write the response as in "
                "I(a / b), or join several responses with +."
            )
    # These would learn another scale from held-out rows.
    if learned := re.search(r"\b(center|scale|standardize|poly|bs|cr|cc)\(", str(left)):
        raise ValueError(f"{learned[1]}() cannot be applied to a response; compute it as a column.")


def split_terms(side: Side) -> list[Side]:
    return [inspect_side(SimpleFormula([term])) for term in side.formula]


def inspect_side(formula: Any) -> Side:
    side = Side(formula, [], set())
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            side.columns.append(factor.expr)
        elif factor.eval_method.value == "python":
            aliases: dict[str, str] = {}
            code = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval")
            _Inspector(factor.expr, aliases, side).visit(code.body)
    return side._replace(columns=list(dict.fromkeys(side.columns)))


class _Inspector(NamedTuple):
    expression: str
    aliases: dict[str, str]
    side: Side

    def visit(self, node: ast.AST) -> bool:
        """Refuse anything unknown. Returns whether the node's value comes from the data."""
        match node:
            case ast.Name(id=name):
                self.side.columns.append(self.aliases.get(name, name))
                return True
            case ast.Constant(value=int() | float()):
                return False
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                return self.visit(operand)
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS):
                from_data = self.visit(left) | self.visit(right)
                # A tower of constant powers could compute for ever.
                if from_data or not isinstance(op, ast.Pow):
                    return from_data
            case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(
                op, _COMPARISONS
            ):
                if self._is_label(right):
                    self._mark_labelled(left)
                    return self.visit(left)
                return self.visit(left) | self.visit(right)
            case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
                return False
            case ast.Call():
                return self._visit_call(node)
        raise self._refusal(node)

    def _visit_call(self, call: ast.Call) -> bool:
        name = ast.unparse(call.func)
        known = name in _TRANSFORMS or name.removeprefix("np.") in FUNCTIONS
        if not known or any(keyword.arg not in _KEYWORDS for keyword in call.keywords):
            raise self._refusal(call)
        if name == "C" and call.args:
            self._mark_labelled(call.args[0])
        sizes = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
        for size in sizes + call.args[1:2] if name in _BASES else []:
            value = getattr(size, "value", None)
            if not isinstance(value, int) or value > _MAX_LITERAL_ARGUMENT:
                raise self._refusal(call)
        from_data = False
        for argument in [*call.args, *(keyword.value for keyword in call.keywords)]:
            for item in argument.elts if isinstance(argument, ast.List) else [argument]:
                if not (name in _TRANSFORMS - {"I"} and self._is_label(item)):
                    from_data |= self.visit(item)
        return from_data

    def _mark_labelled(self, node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            self.side.labelled.add(self.aliases.get(node.id, node.id))

    @staticmethod
    def _is_label(node: ast.AST) -> bool:
        # formulaic pastes a call's text into code of its own, between double quotes.
        text = node.value if isinstance(node, ast.Constant) else None
        return isinstance(text, str) and text.isprintable() and not set(text) & set("\\\"'`")

    def _refusal(self, node: ast.AST) -> ValueError:
        known = ", ".join(sorted([*FUNCTIONS, *_TRANSFORMS], key=str.lower))
        return ValueError(
            f"{ast.unparse(node)!r} is not allowed in the formula term {self.expression!r}. "
            f"Terms may use columns, numbers, arithmetic, comparisons and {known}. "
            "Compute anything else as a column first."
        )
