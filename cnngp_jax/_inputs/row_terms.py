"""The groups, the noise's covariates and the known errors of fitted rows and new ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cnngp_jax._inputs.columns.cell_values import as_labels
from cnngp_jax._inputs.columns.column_types import ColumnType, Role
from cnngp_jax._inputs.columns.labels import GAP, UNSEEN
from cnngp_jax._inputs.columns.schema import merge_roles
from cnngp_jax._inputs.columns.table import column, first_rows, has_column, numbers
from cnngp_jax._inputs.formulas.design import (
    Design,
    Levels,
    covariate_roles,
    learn_design,
    levels_of,
    places_among,
    require_full_rank,
)
from cnngp_jax._inputs.formulas.terms import group_terms, parse_covariates
from cnngp_jax._inputs.model import Model
from cnngp_jax._sampling.target import RowTerms
from cnngp_jax._types import Bools, Floats, Ints, notice


def further_roles(formula: str, model: Model, table: pd.DataFrame) -> dict[str, Role]:
    """Of the columns that are used beside the covariates of the mean."""
    given = {"noise": model.noise, "hurdle": model.hurdle}
    sides = {argument: text for argument, text in given.items() if isinstance(text, str)}
    formulas = [formula, *(f"y {text}" for text in sides.values())]
    return merge_roles(
        *(covariate_roles(parse_covariates(*side), table) for side in sides.items()),
        *(dict.fromkeys(term, Role.FACTOR) for text in formulas for term in group_terms(text)),
        {name: Role.NUMBER for name in (model.noise_sd, model.time) if name is not None},
    )


@dataclass(frozen=True)
class Grouping:
    """A term such as `(1 | county)` or `(1 | stand:plot)`."""

    levels: dict[str, Levels]  # by column
    combinations: pd.MultiIndex  # of places among those

    @property
    def name(self) -> str:
        return ":".join(self.levels)

    @property
    def labels(self) -> list[str]:
        spelled = [as_labels(pd.Series(levels)).to_numpy() for levels in self.levels.values()]
        return [":".join(map(np.take, spelled, places)) for places in self.combinations]

    @classmethod
    def learn(cls, columns: tuple[str, ...], covariates: pd.DataFrame) -> "Grouping":
        levels = {name: levels_of(covariates[name]) for name in columns}
        return cls(levels, _places(covariates, levels).unique().sort_values())

    def find(self, table: pd.DataFrame) -> Ints:
        """Each row's place among the fitted levels, or `GAP`, or `UNSEEN`."""
        if not all(has_column(table, name) for name in self.levels):
            return np.full(len(table), GAP)
        places = _places(table, self.levels)
        found, lacking = (
            self.combinations.get_indexer(places),
            (places.to_frame() == GAP).any(axis=1),
        )
        return np.where(found >= 0, found, np.where(lacking, GAP, UNSEEN))

    def known_rows(
        self, table: pd.DataFrame, wanted: Bools, unseen: str, time: str | None
    ) -> Bools:
        """Those whose level is fitted, or is meant to be new. Another time is always meant."""
        if unseen == "new":
            return wanted
        for name in (name for name in self.levels if not has_column(table, name)):
            raise ValueError(
                f"The new rows lack {name!r}, which (1 | {self.name}) needs. Add it as a column or "
                "a covariate, or give unseen='new' (--unseen new) to put each row in a new group."
            )
        found = self.find(table)
        new = wanted & (found == UNSEEN)
        if time in self.levels:
            others = (places_among(table, *pair) for pair in self.levels.items() if pair[0] != time)
            new &= np.any([np.zeros(len(table), bool), *(each < 0 for each in others)], axis=0)
        if new.any():
            label = ":".join(as_labels(column(table, name)[new])[0] for name in self.levels)
            problem = (
                f"The group {self.name!r} has the level {label!r} in "
                f"{first_rows(table.index, new)}, which the fit has not seen."
            )
            if unseen == "error":
                raise ValueError(
                    f"{problem} It knows {self.labels[:20]}. For new groups give unseen='new' "
                    "(--unseen new), and to leave those rows empty unseen='missing'."
                )
            notice(f"{problem} Those rows are left empty.")
        return wanted & ~new & (found != GAP)

    def read(self, table: pd.DataFrame) -> Ints:
        """A new level gets a negative number of its own, and so does each row that has none."""
        # The windows of a grid are read one by one, and are indexed by the numbers of its cells.
        numbered = table.attrs.get("chosen") and table.index.dtype.kind == "i"
        own = -1 - (table.index.to_numpy() if numbered else np.arange(len(table)))
        found = self.find(table)
        levels = np.where(found == GAP, own, found)
        if (new := found == UNSEEN).any():
            labels = pd.DataFrame(
                {name: as_labels(column(table, name)[new]).array for name in self.levels}
            )
            hashes = pd.util.hash_pandas_object(labels, index=False).to_numpy() >> np.uint64(2)
            levels[new] = -1 - hashes.astype(np.int64)
        return levels


def _places(table: pd.DataFrame, levels: dict[str, Levels]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([places_among(table, *pair) for pair in levels.items()])


@dataclass(frozen=True)
class TermReader:
    groups: tuple[Grouping, ...]
    noise: Design | None
    noise_means: Floats  # of its columns but the intercept
    fitted: RowTerms

    @classmethod
    def learn(
        cls, formula: str, model: Model, covariates: pd.DataFrame, types: dict[str, ColumnType]
    ) -> "TermReader":
        groups = tuple(Grouping.learn(term, covariates) for term in group_terms(formula))
        matrix: Floats = np.ones((len(covariates), 1))
        noise = None
        if model.noise is not None:
            noise, matrix = learn_design(parse_covariates("noise", model.noise), covariates, types)
        means = matrix[:, 1:].mean(axis=0)
        known = _known_variance(model.noise_sd, covariates) if model.noise_sd else None
        fitted = RowTerms(_levels(groups, covariates), matrix[:, 1:] - means, known)
        return cls(groups, noise, means, fitted)

    def require_estimable(self, model: Model) -> None:
        levels, matrix, _ = self.fitted
        if self.noise is not None:
            require_full_rank(np.column_stack([np.ones(len(matrix)), matrix]), self.noise.names)
        for group in self.groups:
            if len(group.combinations) < 2:
                raise ValueError(f"(1 | {group.name}) has one level, and needs at least two.")
            if len(group.combinations) == len(levels) and model.family.noise_parameter:
                raise ValueError(
                    f"(1 | {group.name}) has a level for every row, so it is the same as the "
                    "noise. Drop it."
                )

    def read(
        self, table: pd.DataFrame, model: Model, grouped: bool, wanted: Bools, unseen: str
    ) -> tuple[RowTerms, Bools]:
        """Of new rows, as far as they are needed. Also returns which lack nothing."""
        matrix, known = np.zeros((len(table), len(self.noise_means))), None
        if model.noise and self.noise is not None:
            matrix = self.noise.matrix(table, wanted, unseen)[:, 1:] - self.noise_means
        if model.noise_sd and has_column(table, model.noise_sd):
            known = np.nan_to_num(_known_variance(model.noise_sd, table), posinf=0)
        elif model.noise_sd:
            notice(f"The new rows lack {model.noise_sd}, so the prediction has no known error.")
        levels = _levels(self.groups * grouped, table)
        return RowTerms(levels, matrix, known), np.isfinite(matrix.sum(axis=1))


def _levels(groups: tuple[Grouping, ...], table: pd.DataFrame) -> Ints:
    return np.array([each.read(table) for each in groups], int).reshape(len(groups), len(table)).T


def _known_variance(name: str, table: pd.DataFrame) -> Floats:
    sd = numbers(table, name, strict=False)
    if (sd < 0).any():
        raise ValueError(f"noise_sd {name!r} is negative in {first_rows(table.index, sd < 0)}.")
    return sd.astype(float) ** 2
