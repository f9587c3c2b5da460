"""Evaluate a formula's factors on a table's columns, as R would."""

import ast
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import C

from cnngp_jax._data.columns.cells import as_labels, read_cells
from cnngp_jax._data.columns.column_types import find_levels
from cnngp_jax._data.columns.dates import as_dates
from cnngp_jax._data.formulas.corners import corners_in, interpolated
from cnngp_jax._data.formulas.expressions import column_name
from cnngp_jax._data.formulas.functions import (
    CONSTANTS,
    CONTRASTS,
    FUNCTIONS,
    LEARNED,
    function_name,
)
from cnngp_jax._runtime.types import Bools, Floats, Ints

Numbers: TypeAlias = Floats | Ints | Bools
# What a transform has learned, under its own text.
Learned: TypeAlias = dict[str, dict[str, Any]]

_OPERATIONS: dict[type, Callable[..., Numbers]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.true_divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Evaluator:
    """Values are arrays of numbers or of truths, categoricals, or constants.

    Args:
        columns: Numbers and categoricals of text, with no gaps.
        learned: What each transform has learned, under its own text, so that it learns once
            wherever it stands. An empty one is filled from these rows.
        dates: The columns whose numbers are days.

    Attributes:
        undefined: The rows in which a gap was compared, or a computed factor has a new level.
    """

    def __init__(
        self,
        columns: pd.DataFrame,
        learned: Learned,
        dates: frozenset[str] = frozenset(),
    ) -> None:
        self._columns, self._learned, self._dates = columns, learned, dates
        self.undefined = np.zeros(len(columns), dtype=bool)

    def factor(self, node: ast.expr) -> object:
        """As formulaic takes it."""
        value = self._value(node)
        if type(value) is pd.Categorical:
            return pd.Series(value)
        if np.isscalar(value):
            raise ValueError(f"{ast.unparse(node)} uses no column")
        return value

    def _value(self, node: ast.expr) -> Any:
        used = {column_name(each) for each in ast.walk(node) if isinstance(each, ast.Name)}
        used &= set(self._columns)
        if len(used) == 1 and not isinstance(node, ast.Name) and corners_in(self._columns, used):
            (raster,) = used

            def transform(cells: Floats) -> Any:
                return Evaluator(pd.DataFrame({raster: cells}), self._learned, self._dates)._value(
                    node
                )

            return interpolated(transform, self._columns, raster)
        match node:
            case ast.Name() if (name := column_name(node)) in self._columns:
                values = self._columns[name]
                return values.array if values.dtype == "category" else values.to_numpy()
            case ast.Name():
                return CONSTANTS[column_name(node)]
            case ast.Constant():
                return node.value
            case ast.UnaryOp():
                return self._apply(node.op, self._number(node.operand))
            case ast.BinOp():
                return self._apply(node.op, self._number(node.left), self._number(node.right))
            case ast.Compare(left=left, ops=[operation], comparators=[right]):
                return self._compare(left, operation, right)
            case ast.Call():
                return self._call(node)
        raise ValueError(f"{ast.unparse(node)} is not a number")

    def _number(self, node: ast.expr) -> Numbers:
        value = self._value(node)
        if isinstance(value, str) or type(value) is pd.Categorical:
            labels = pd.Series([value] if isinstance(value, str) else value)
            numbers, is_text, _ = read_cells(labels)
            if is_text.any():
                example = labels[is_text].iloc[0]
                raise ValueError(f"{ast.unparse(node)} is text such as {example!r}, not a number")
            return numbers
        if hasattr(value, "__formulaic_metadata__") or np.ndim(value) > 1:
            raise ValueError(f"{ast.unparse(node)} has several columns, so it must stand alone")
        return np.asarray(value, dtype=np.float64 if isinstance(node, ast.Name) else None)

    def _apply(self, operation: ast.AST, *operands: Numbers) -> Numbers:
        truths = all(operand.dtype == bool for operand in operands)
        if isinstance(operation, ast.cmpop | ast.BitAnd | ast.BitOr | ast.Invert):
            for operand in operands:
                self.undefined |= np.isnan(operand)
        elif not (truths and isinstance(operation, ast.Mult)):
            operands = tuple(each + 0 if each.dtype == bool else each for each in operands)
        return _OPERATIONS[type(operation)](*operands)

    def _compare(self, left: ast.expr, operation: ast.cmpop, right: ast.expr) -> Numbers:
        if isinstance(operation, ast.In):
            items = right.elts if isinstance(right, ast.List) else [right]
            return np.any([self._compare(left, ast.Eq(), item) for item in items], axis=0)
        if isinstance(operation, ast.Eq | ast.NotEq):
            for labels, other in ((left, right), (right, left)):
                if type(values := self._value(labels)) is pd.Categorical:
                    wanted = pd.Series(np.broadcast_to(self._value(other), len(values)))
                    same = find_levels(wanted, list(values.categories)) == values.codes
                    return same == isinstance(operation, ast.Eq)
        return self._apply(operation, self._number(left), self._number(right))

    def _call(self, call: ast.Call) -> object:
        name = function_name(ast.unparse(call.func))
        if name in FUNCTIONS:
            arguments = [self._number(argument).astype(np.float64) for argument in call.args]
            named = {str(each.arg): self._number(each.value) for each in call.keywords}
            return FUNCTIONS[name](*arguments, **named)
        options, keywords = self._options(call, 1)
        if name == "I":
            return self._itself(call.args[0], *options, **keywords)
        state = self._learned.setdefault(ast.unparse(call), {})
        if name == "C":
            return self._categorical(call.args[0], state, *options, **keywords)
        values = self._number(call.args[0]).astype(np.float64)
        return LEARNED[name](values, *options, **keywords, _state=state)

    def _itself(self, node: ast.expr) -> object:
        return self._value(node)

    def _options(self, call: ast.Call, first: int) -> tuple[list[Any], dict[str, Any]]:
        keywords = {str(each.arg): self._option(each.value) for each in call.keywords}
        return [self._option(argument) for argument in call.args[first:]], keywords

    def _option(self, node: ast.expr) -> object:
        match node:
            case ast.List():
                return [self._option(item) for item in node.elts]
            case ast.Name(id=name) if name in CONTRASTS:
                return CONTRASTS[name]()
            case ast.Call(func=ast.Name(id=name)) if name in CONTRASTS:
                options, keywords = self._options(node, 0)
                return CONTRASTS[name](*options, **keywords)
        value = self._value(node)
        return value.item() if isinstance(value, np.generic | np.ndarray) else value

    def _categorical(
        self,
        node: ast.expr,
        state: dict[str, Any],
        contrasts: Any = None,
        *,
        levels: Sequence[object] | None = None,
    ) -> object:
        values = self._value(node)
        if isinstance(node, ast.Name) and column_name(node) in self._dates:
            values = as_labels(as_dates(values))
        known = state.setdefault("levels", list(pd.Categorical(values).categories))
        values = pd.Series(values).astype(object)
        new = ~values.isin(known).to_numpy()
        self.undefined |= new

        def as_known(level: object) -> object:
            """A level that the user typed, in the spelling of the data."""
            found = find_levels(pd.Series([level]), list(as_labels(pd.Series(known))))[0]
            if found < 0:
                raise ValueError(f"{ast.unparse(node)} has the levels {known[:20]}, not {level!r}")
            return known[found]

        if isinstance(getattr(contrasts, "base", None), str | int | float):
            contrasts = CONTRASTS["Treatment"](as_known(contrasts.base))
        levels = known if levels is None else [as_known(level) for level in levels]
        if omitted := [level for level in known if level not in levels]:
            raise ValueError(f"the levels given for {ast.unparse(node)} lack {omitted[0]!r}")
        return C(pd.Categorical(values.mask(new, known[0]), levels), contrasts, levels=levels)
