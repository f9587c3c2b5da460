"""Which columns a model reads, and which of them hold classes."""

import ast
from contextlib import suppress

from cnngp_jax._inputs.columns.column_types import Role
from cnngp_jax._inputs.formulas.expressions import column_name
from cnngp_jax._inputs.formulas.terms import group_terms, parse_formula
from cnngp_jax._inputs.model import Model


def used_columns(formula: str, model: Model) -> dict[str, bool]:
    """For each, whether a value between two of its own would have no meaning."""
    formulas = [formula, *(f"y {f}" for f in (model.hurdle, model.noise) if isinstance(f, str))]
    used: dict[str, bool] = {}
    for text, whole in ((model.offset, False), (model.trials, True), (model.noise_sd, False)):
        if isinstance(text, str):
            used[text] = whole
            with suppress(ValueError):  # A column may be called "area (ha)".
                used |= dict.fromkeys(parse_formula(f"y ~ I({text})")[1].columns, whole)
    for text in formulas:
        side = parse_formula(text)[1]
        for name, role in side.roles.items():
            used[name] = used.get(name, False) or bool(role & (Role.FACTOR | Role.MATCHED))
        used |= {name: True for term in group_terms(text) for name in term}
        for node in (node for factor in side.factors.values() for node in ast.walk(factor)):
            if isinstance(node, ast.Compare) and isinstance(
                node.ops[0], ast.Eq | ast.NotEq | ast.In
            ):
                matched = (
                    each for each in (node.left, *node.comparators) if type(each) is ast.Name
                )
                used |= {name: True for name in map(column_name, matched) if name in used}
    return used
