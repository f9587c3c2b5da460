"""What a term is, and the three kinds that solvers and prediction tell apart.

- A `Field` is a spatial process: u has a value a site, and A is the cNNGP's factor.
- `Effects` are normal values in small independent blocks. Row r adds `weight[r] @ u[level[r]]` to
  eta, and a level's block has `whitener @ u[level] ~ Normal(0, I)`.
- Any other `Component` changes a variance: of the noise, or of a field.

A term owns its columns, its parameters with their default priors, and its values at new rows. With
several responses, each has its own copy of a component.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from cnngp_jax._data.formulas.design import Design
from cnngp_jax._data.formulas.parsing import Side
from cnngp_jax._gp.kernel import Kernel, library_for
from cnngp_jax._model.parameters import Table, Values, variance_parameter
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms import TERMS
from cnngp_jax._runtime.types import Array, Bools, Floats, Ints


class Scales(NamedTuple):
    """What default priors may follow."""

    variances: Sequence[float]  # by response, typical of eta about its trend
    kernel: Kernel  # the form that the user chose
    sample_nu: bool
    flat_beta: bool
    earlier: Table  # the parameters of the family and of the earlier terms


@dataclass(frozen=True, kw_only=True, eq=False)
class Term(ABC):
    description: ClassVar[str]  # for messages, such as "random effects"
    response: int = 0
    suffix: str = ""  # of that response

    @classmethod
    def sides(cls, formula: str) -> list[Side]:
        """Which say what columns its terms in that formula use, and how."""
        return []

    @classmethod
    @abstractmethod
    def learn(cls, rows: FittedRows) -> Iterable["Term"]:
        """The model's terms of this class. A loaded fit learns them again."""

    @abstractmethod
    def parameters(self, scales: Scales) -> Table:
        """Under their names in the summary, with default priors."""


class TermRows(NamedTuple):
    """What a component knows of each row."""

    level: Ints  # (rows,); a level that the fit has not seen has a negative number of its own
    weight: Floats  # (rows, width); NaN in a row that lacks what it needs

    @classmethod
    def of_one_level(cls, weight: Floats) -> "TermRows":
        return cls(np.zeros(len(weight), int), weight)

    def at(self, rows: Ints | slice) -> "TermRows":
        return TermRows(self.level[rows], self.weight[rows])


def point_columns(dimensions: int) -> list[str]:
    """Under which a component finds the points of new rows."""
    return [f"(axis {j})" for j in range(dimensions)]


def incidence(rows: TermRows, levels: int) -> sparse.csr_array:
    """The matrix that takes a term's effects, level by level, to its part in each row's eta."""
    count, width = rows.weight.shape
    columns = rows.level[:, None] * width + np.arange(width)
    return sparse.csr_array(
        (rows.weight.ravel(), columns.ravel(), np.arange(count + 1) * width),
        (count, levels * width),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Component(Term):
    name: str
    fitted: TermRows
    design: Design | None = None  # of any covariates

    @property
    def columns(self) -> list[str]:
        return list(self.design.levels) if self.design else []

    @abstractmethod
    def read(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> TermRows:
        """Of new rows. Those that are not `wanted` may hold anything."""

    def known_rows(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> Bools:
        """Those of the `wanted` rows that can be predicted."""
        return wanted


@dataclass(frozen=True)
class Spread:
    """The prior of a block of effects. Here they are independent; a subclass can tie them."""

    variances: tuple[str, ...]  # by column, the parameter that scales it

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def names(self) -> list[str]:
        """Of all its parameters."""
        return list(dict.fromkeys(self.variances))

    def whitener(self, values: Values) -> Array:
        """A, which is lower triangular. It is traced if the values are."""
        own = [values[name] for name in self.variances]
        matrix: Array = (xp := library_for(*own)).diag(xp.stack(own) ** -0.5)
        return matrix


jax.tree_util.register_static(Spread)


@dataclass(frozen=True, kw_only=True, eq=False)
class Effects(Component):
    @property
    def spread(self) -> Spread:
        """By default one variance serves all columns."""
        return Spread((f"sigma_sq[{self.name}]{self.suffix}",) * self.fitted.weight.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """The levels, and the width of a block."""
        return int(self.fitted.level.max()) + 1, self.fitted.weight.shape[1]

    @property
    def labels(self) -> tuple[Sequence[object], Sequence[object]]:
        """Of the levels and of the columns, for ArviZ."""
        return range(self.shape[0]), range(self.shape[1])

    def parameters(self, scales: Scales) -> Table:
        """Each variance's columns are expected to hold a quarter of the variance of eta."""
        sizes = pd.Series(np.mean(self.fitted.weight**2, axis=0), self.spread.variances)
        sizes = sizes.groupby(level=0, sort=False).sum()
        typical = scales.variances[self.response] / 4
        return {str(name): variance_parameter(typical / size) for name, size in sizes.items()}


def term_classes() -> list[type[Term]]:
    places = (name.split(".") for name in TERMS)
    return [getattr(import_module(f"{__package__}.{file}"), name) for file, name in places]
