"""Penalised smooths, such as `s(depth)`: a natural cubic spline whose bending has a normal prior.

The straight line is an ordinary coefficient. The rest has effects that share one variance, in the
basis in which the integral of the squared second derivative is their sum of squares (Wood 2017).
That variance is the mean square of the curve about its line, and the data choose it.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from cnngp_jax._data.formulas.design import Design, learn_design
from cnngp_jax._data.formulas.parsing import SMOOTH, Side, added_calls, side_of
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms.base import Effects, TermRows
from cnngp_jax._runtime.types import Bools, Floats, require_count

# As in mgcv. With more than the most, the penalty's smallest eigenvalues are lost to rounding.
_KNOTS, _MOST_KNOTS = 10, 60


@dataclass(frozen=True, kw_only=True, eq=False)
class Smooth(Effects):
    description = "a smooth"
    design: Design
    knots: Floats
    basis: Floats  # from `_columns` to the weights

    @classmethod
    def sides(cls, formula: str) -> list[Side]:
        return [side_of(call.args[0]) for call in added_calls(formula, SMOOTH, ["k"])]

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator["Smooth"]:
        for call in added_calls(rows.model.formula, SMOOTH, ["k"]):
            design, x = learn_design(side_of(call.args[0]), rows.covariates, rows.types)
            given = [getattr(each.value, "value", None) for each in call.keywords]
            count = require_count("k", [*given, _KNOTS][0], 3, _MOST_KNOTS)
            if x.shape[1] != 1 or len(distinct := np.unique(x)) < 3:
                raise ValueError(
                    f"{ast.unparse(call)} needs one number a row, of 3 values or more."
                )
            knots = np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))
            basis = _basis(columns := _columns(x, knots), knots)
            fitted = TermRows.of_one_level(columns @ basis)
            yield cls(
                name=f"s({design.names[0]})", fitted=fitted, design=design, knots=knots, basis=basis
            )

    def read(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> TermRows:
        x = self.design.matrix(table, wanted, unseen)
        return TermRows.of_one_level(_columns(x, self.knots) @ self.basis)


def _columns(x: Floats, knots: Floats) -> Floats:
    """One, x, and its cubed distances from the knots, all in units of their span."""
    span = knots[-1] - knots[0]
    return np.hstack([1 + 0 * x, (x - knots[0]) / span, np.abs((x - knots) / span) ** 3])


def _basis(fitted: Floats, knots: Floats) -> Floats:
    """The cubes cancel beyond the knots, so the curve goes on straight."""
    at_knots = _columns(knots[:, None], knots)
    free = null_space(at_knots[:, :2].T)
    sizes, axes = np.linalg.eigh(free.T @ at_knots[:, 2:] @ free)
    bends = free @ axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
    bends *= np.sign(np.cos(np.arange(len(knots))) @ bends)  # the same on any machine
    lines = np.linalg.lstsq(fitted[:, :2], fitted[:, 2:] @ bends, rcond=None)[0]
    basis = np.vstack([-lines, bends])
    return basis * np.sqrt(len(fitted)) / np.linalg.norm(fitted @ basis)
