"""From the user's table to `Observations`: the fitting rows, and the terms learned from them."""

import ast
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import DAYS, MONTHS, OTHER_DIGITS, column, share_of_dates
from cnngp_jax._data.columns.column_types import (
    ColumnType,
    Role,
    conform,
    decide_types,
    merge_roles,
)
from cnngp_jax._data.covariates.layers import Use
from cnngp_jax._data.formulas.design import (
    Design,
    Levels,
    clean_covariates,
    covariate_roles,
    evaluate_response,
    learn_design,
    require_full_rank,
)
from cnngp_jax._data.formulas.expressions import column_name
from cnngp_jax._data.formulas.parsing import Side, parse_covariates, parse_formula, split_terms
from cnngp_jax._data.places.cf import meaning
from cnngp_jax._data.places.space import Space
from cnngp_jax._model.known import known_columns, read_known, require_support
from cnngp_jax._model.limits import read_marks
from cnngp_jax._model.model import Model
from cnngp_jax._model.plain import least_squares
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms import CALLS
from cnngp_jax._model.terms.base import Component, Term, term_classes
from cnngp_jax._model.terms.fields import Field
from cnngp_jax._runtime.types import Floats, Ints


@dataclass(frozen=True)
class Observations(FittedRows):
    @cached_property
    def terms(self) -> list[Term]:
        terms: list[Term] = []
        for term in (term for kind in term_classes() for term in kind.learn(self)):
            copies = (replace(term, response=g, suffix=own) for g, own in enumerate(self.suffixes))
            terms += copies if isinstance(term, Component) else [term]
        return terms

    @property
    def fields(self) -> list[Field]:
        """Those that the responses share come first: their own w, or the factors."""
        fields = (term for term in self.terms if isinstance(term, Field))
        return sorted(fields, key=lambda each: bool(each.name))

    @property
    def n_shared(self) -> int:
        return self.model.factors or len(self.suffixes)

    @property
    def components(self) -> list[Component]:
        return [term for term in self.terms if isinstance(term, Component)]

    @property
    def designs(self) -> list[Design]:
        return [self.design, *(each.design for each in self.components if each.design)]

    @property
    def factors(self) -> dict[str, Levels]:
        return {
            name: levels for each in self.designs for name, levels in each.levels.items() if levels
        }


def observe(
    table: pd.DataFrame,
    space: Space,
    model: Model,
    merge: Callable[[Floats], tuple[Floats, float]],
    declared: Mapping[str, ColumnType],
) -> tuple[Observations, Ints]:
    """Also returns the positions of the rows that are used: those that have a response.

    Args:
        merge: Gives the sites of points, and how near each other the points of one site are.
        declared: The types of any columns that are not to be decided from their values.
    """
    left, right = model.sides
    numeric = dict.fromkeys([*space.coords, *known_columns(model, table)], Role.NUMBER)
    kept = kept_roles(model, table)
    types = decide_types(table, merge_roles(covariate_roles(left, table), kept, numeric))
    roles = merge_roles(kept, dict.fromkeys(space.coords[2:], Role.NUMBER))
    roles = {name: role for name, role in roles.items() if name not in declared}
    types |= dict.fromkeys(_short_dates(table, roles, right, model.time), ColumnType("date"))
    types |= {name: declared[name] for name in types.keys() & declared}
    table = conform(table, types)
    responses = pd.DataFrame(
        {str(side.formula[0]): evaluate_response(side, table) for side in split_terms(left)}
    )
    rows = np.flatnonzero(responses.notna().any(axis=1))
    used, responses = table.iloc[rows], responses.iloc[rows].reset_index(drop=True)
    coordinates, crs = space.read(used, strict=True)
    place = merge(space.points(coordinates, crs))
    known = read_known(model, model.family.columns, used, strict=True)
    model = model.fitted_to(responses.to_numpy())
    for name, values in responses.items():
        require_support(model.family, name, values.to_numpy(), known, used.index)
    covariates = clean_covariates(kept, used, types)
    design, matrix = learn_trend(model, covariates, types)
    observations = Observations(
        model,
        space,
        coordinates.to_numpy(),
        covariates,
        design,
        matrix,
        responses,
        known,
        *place,
        types,
        read_marks(model, used, responses),
    )
    _require_estimable(observations)
    return observations, rows


def learn_trend(
    model: Model, covariates: pd.DataFrame, types: dict[str, ColumnType]
) -> tuple[Design, Floats]:
    """Among a hurdle's values above zero, a cell of an interaction may have no rows."""
    design, matrix = learn_design(model.sides[1], covariates, types)
    if model.hurdle is not True or len(matrix) <= len(design.names):
        return design, matrix
    return design.without_aliased(matrix)


def kept_roles(model: Model, table: pd.DataFrame) -> dict[str, Role]:
    """Of the columns that a fit keeps as its covariates."""
    numbers = dict.fromkeys(filter(None, (model.noise_sd, model.time)), Role.NUMBER)
    return merge_roles(*(covariate_roles(side, table) for side in _sides(model)), numbers)


def used_columns(model: Model) -> dict[str, Use]:
    """All but the responses, the coordinates and the time."""
    pairs: list[tuple[str, Use]] = []
    for text, whole in ((model.offset, False), (model.trials, True), (model.noise_sd, False)):
        if isinstance(text, str):
            pairs.append((text, Use.CLASSES if whole else Use.AS_IT_IS))
            with suppress(ValueError):  # A column may be called "area (ha)".
                own = _uses(parse_formula(f"y ~ I({text})")[1])
                pairs += [(name, Use.CLASSES if whole else use) for name, use in own]
    pairs += ((name, Use.AS_IT_IS) for name in model.family.columns)
    pairs += (pair for side in _sides(model) for pair in _uses(side))
    return {name: max(use for other, use in pairs if other == name) for name in dict(pairs)}


def _sides(model: Model) -> list[Side]:
    own, *others = (parse_formula(text, CALLS)[1] for text in model.formulas)
    noise = [parse_covariates("noise", model.noise)] if model.noise else []
    of_terms = (kind.sides(text) for text in model.formulas for kind in term_classes())
    return [own, *noise, *others, *chain.from_iterable(of_terms)]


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


def _short_dates(
    table: pd.DataFrame, roles: dict[str, Role], side: Side, time: str | None
) -> Iterator[str]:
    """The columns that are dates such as 20211231, unless the formula works on their digits."""
    nodes = [node for factor in side.factors.values() for node in ast.walk(factor)]
    uses = Counter(column_name(node) for node in nodes if isinstance(node, ast.Name))
    digits = Counter[str]()
    for node in nodes:
        match node:
            case (
                ast.BinOp(left=ast.Name() as own, op=ast.FloorDiv() | ast.Mod())
                | ast.Compare(
                    left=ast.Name() as own, comparators=[ast.Constant(value=int()) | ast.List()]
                )
            ):
                digits[column_name(own)] += 1
    for name, role in roles.items():
        values, known = column(table, name), name == time or meaning(name) == "time"
        forms = DAYS | (OTHER_DIGITS if known else {}) | (MONTHS if Role.NUMBER in role else {})
        labels = role == Role.FACTOR or (role == Role.TERM and values.dtype == "category")
        if labels or not share_of_dates(values, forms) > (0.5 if known else 0.99):
            continue
        if digits[name] and (uses[name] > digits[name] or name == time):
            raise ValueError(
                f"Column {name!r} holds dates such as {values.dropna().iloc[0]}, but the formula "
                "also takes them for numbers. Compare them with text such as '2021-03-04', and "
                "give the year or the month a column of its own."
            )
        if not digits[name]:
            yield name


def _require_estimable(observations: Observations) -> None:
    family, names = observations.model.family, observations.design.names
    for number, name in enumerate(observations.responses):
        y, matrix, known = sample = observations.sample(number)
        require_full_rank(matrix, names)
        if y.min() == y.max():
            raise ValueError(f"The response {name!r} is constant, so there is nothing to model.")
        if np.all(family.support.ends(y, known.columns) > 0):
            raise ValueError(f"Every trial of {name!r} succeeded, so there is nothing to model.")
        family.require_possible(name, y, known.columns)
        if family.additive and least_squares(sample).variance < 1e-26 * np.mean(y**2):
            raise ValueError(f"The response {name!r} is an exact linear function of {names}.")
