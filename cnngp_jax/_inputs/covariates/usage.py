"""Which columns a model reads, and how."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum

from cnngp_jax._inputs.columns.column_types import Role
from cnngp_jax._inputs.formulas.expressions import column_name
from cnngp_jax._inputs.formulas.terms import Side, group_terms, parse_formula
from cnngp_jax._inputs.model import Model


class Use(IntEnum):
    """A column that has several takes the last."""

    AS_IT_IS = 0
    TRANSFORMED = 1
    CLASSES = 2  # A value between two of its own would have no meaning.


def used_columns(formula: str, model: Model) -> dict[str, Use]:
    """All but the responses, the coordinates and the time."""
    pairs: list[tuple[str, Use]] = []
    for text, whole in ((model.offset, False), (model.trials, True), (model.noise_sd, False)):
        if isinstance(text, str):
            pairs.append((text, Use.CLASSES if whole else Use.AS_IT_IS))
            with suppress(ValueError):  # A column may be called "area (ha)".
                own = _uses(parse_formula(f"y ~ I({text})")[1])
                pairs += [(name, Use.CLASSES if whole else use) for name, use in own]
    for text in [formula, *(f"y {f}" for f in (model.hurdle, model.noise) if isinstance(f, str))]:
        pairs += _uses(parse_formula(text)[1])
        pairs += [(name, Use.CLASSES) for term in group_terms(text) for name in term]
    return {name: max(use for other, use in pairs if other == name) for name in dict(pairs)}


def _uses(side: Side) -> Iterator[tuple[str, Use]]:
    for name, role in side.roles.items():
        yield name, Use.TRANSFORMED if Role.NUMBER in role else Use.AS_IT_IS
    for node in (node for factor in side.factors.values() for node in ast.walk(factor)):
        match node:
            case (
                ast.Call(func=ast.Name(id="C"))
                | ast.Compare(ops=[ast.Eq() | ast.NotEq() | ast.In()])
            ):
                names = (column_name(each) for each in ast.walk(node) if type(each) is ast.Name)
                yield from ((name, Use.CLASSES) for name in names if name in side.roles)
