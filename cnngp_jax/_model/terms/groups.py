"""Random intercepts and slopes, such as `(1 | county)` and `(1 + depth | vessel)`.

Each level has a normal effect on each column before the bar. The effects of one level correlate,
unless the bar is doubled, and all correlation matrices are equally likely beforehand. Beside an
intercept the other columns are centred, so its variance is that at their means.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from cnngp_jax._data.columns.cells import as_labels, column, first_rows, has_column
from cnngp_jax._data.columns.column_types import GAP, UNSEEN
from cnngp_jax._data.formulas.design import (
    Design,
    Levels,
    learn_design,
    levels_of,
    places_among,
    require_full_rank,
)
from cnngp_jax._data.formulas.parsing import Side, factor_side, group_terms
from cnngp_jax._gp.kernel import library_for
from cnngp_jax._model.parameters import Parameter, Scale, Table, Values, prior
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms.base import Effects, Scales, Spread, TermRows
from cnngp_jax._runtime.types import Array, Bools, Floats, Ints, notice

# Beyond this the correlations are too many to learn, and their matrices too large to batch.
MAX_CORRELATED = 8


@dataclass(frozen=True)
class Correlated(Spread):
    correlations: tuple[str, ...]  # below the diagonal, row by row

    @property
    def names(self) -> list[str]:
        return [*super().names, *self.correlations]

    def whitener(self, values: Values) -> Array:
        """Correlations that no matrix can have give NaN, which rejects them."""
        width, own = len(self.variances), [1.0, *(values[name] for name in self.correlations)]
        place, xp = np.zeros((width, width), int), library_for(*own)
        place[np.tril_indices(width, -1)] = np.arange(1, len(own))
        root = xp.linalg.cholesky(xp.asarray(own)[place + place.T])
        matrix: Array = xp.linalg.solve(root, super().whitener(values))
        return matrix


@dataclass(frozen=True, kw_only=True, eq=False)
class Groups(Effects):
    description = "random effects"
    design: Design
    means: Floats  # that are taken from its columns
    levels: dict[str, Levels]  # by column of the group
    combinations: pd.MultiIndex  # of places among those
    correlated: bool
    time: str | None  # a column whose new values are always meant

    @classmethod
    def sides(cls, formula: str) -> list[Side]:
        return [
            side for each in group_terms(formula) for side in (factor_side(each.columns), each.side)
        ]

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator["Groups"]:
        for columns, side, correlated in group_terms(rows.model.formula):
            design, matrix = learn_design(side, rows.covariates, rows.types)
            constant = np.array([name == "Intercept" for name in design.names], bool)
            means = matrix.mean(axis=0) * ~constant * constant.any()
            levels = {name: levels_of(rows.covariates[name]) for name in columns}
            places = _places(rows.covariates, levels)
            combinations = places.unique().sort_values()
            term = cls(
                name=f"{'+'.join(_spelled(design))}|{':'.join(columns)}",
                fitted=TermRows(combinations.get_indexer(places), matrix - means),
                design=design,
                means=means,
                levels=levels,
                combinations=combinations,
                correlated=correlated and len(means) > 1,
                time=rows.model.time,
            )
            term._require_estimable(bool(rows.model.family.noise_parameter and constant.any()))
            yield term

    @property
    def columns(self) -> list[str]:
        return [*self.levels, *super().columns]

    @property
    def spread(self) -> Spread:
        own, end = _spelled(self.design), f"|{self._group}]{self.suffix}"
        variances = tuple(f"sigma_sq[{name}{end}" for name in own)
        pairs = (f"correlation[{a}, {b}{end}" for j, b in enumerate(own) for a in own[:j])
        return Correlated(variances, tuple(pairs)) if self.correlated else Spread(variances)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        spelled = [as_labels(pd.Series(levels)).to_numpy() for levels in self.levels.values()]
        levels = [":".join(map(np.take, spelled, places)) for places in self.combinations]
        return levels, self.design.names

    def parameters(self, scales: Scales) -> Table:
        even = Parameter(prior(dist.Uniform, -1, 1), 0.0, Scale.CORRELATION)
        return dict.fromkeys(self.spread.names, even) | super().parameters(scales)

    def known_rows(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> Bools:
        """Those whose level is fitted, or is meant to be new. Another time is always meant."""
        if unseen == "new":
            return wanted
        for name in (name for name in self.levels if not has_column(table, name)):
            raise ValueError(
                f"The new rows lack {name!r}, which {self._written} needs. Add it as a column or "
                "a covariate, or give unseen='new' (--unseen new) to put each row in a new group."
            )
        found = self._find(table)
        new = wanted & (found == UNSEEN)
        if self.time in self.levels:
            others = (
                places_among(table, *pair) for pair in self.levels.items() if pair[0] != self.time
            )
            new &= np.any([np.zeros(len(table), bool), *(each < 0 for each in others)], axis=0)
        if new.any():
            label = ":".join(as_labels(column(table, name)[new])[0] for name in self.levels)
            problem = (
                f"The group {self._group!r} has the level {label!r} in "
                f"{first_rows(table.index, new)}, which the fit has not seen."
            )
            if unseen == "error":
                raise ValueError(
                    f"{problem} It knows {self.labels[0][:20]}. For new groups give unseen='new' "
                    "(--unseen new), and to leave those rows empty unseen='missing'."
                )
            notice(f"{problem} Those rows are left empty.")
        return wanted & ~new & (found != GAP)

    def read(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> TermRows:
        """A new level gets a negative number of its own, and so does each row that has none."""
        # The windows of a grid are read one by one, and are indexed by the numbers of its cells.
        numbered = table.attrs.get("chosen") and table.index.dtype.kind == "i"
        own = -1 - (table.index.to_numpy() if numbered else np.arange(len(table)))
        found = self._find(table)
        levels = np.where(found == GAP, own, found)
        if (new := found == UNSEEN).any():
            labels = pd.DataFrame(
                {name: as_labels(column(table, name)[new]).array for name in self.levels}
            )
            hashes = pd.util.hash_pandas_object(labels, index=False).to_numpy() >> np.uint64(2)
            levels[new] = -1 - hashes.astype(np.int64)
        return TermRows(levels, self.design.matrix(table, wanted, unseen) - self.means)

    @property
    def _group(self) -> str:
        return ":".join(self.levels)

    @property
    def _written(self) -> str:
        return f"({' + '.join(_spelled(self.design))} | {self._group})"

    def _find(self, table: pd.DataFrame) -> Ints:
        """Each row's place among the fitted levels, or `GAP`, or `UNSEEN`."""
        if not all(has_column(table, name) for name in self.levels):
            return np.full(len(table), GAP)
        places = _places(table, self.levels)
        found, lacking = (
            self.combinations.get_indexer(places),
            (places.to_frame() == GAP).any(axis=1),
        )
        return np.where(found >= 0, found, np.where(lacking, GAP, UNSEEN))

    def _require_estimable(self, like_noise: bool) -> None:
        (count, width), weight = self.shape, self.fitted.weight
        if not width:
            raise ValueError(
                f"The group {self._group!r} has nothing before its bar. Write 1 there."
            )
        if count < 2:
            raise ValueError(f"{self._written} has one level, and needs at least two.")
        if count == len(weight) and like_noise:
            raise ValueError(
                f"{self._written} has a level for every row, so it is the same as the noise. "
                "Drop it."
            )
        if self.correlated and width > MAX_CORRELATED:
            raise ValueError(
                f"{self._written} has {width} effects a level, and at most {MAX_CORRELATED} can "
                "correlate. Write || to make them independent."
            )
        require_full_rank(weight, self.design.names)


def _spelled(design: Design) -> list[str]:
    return ["1" if name == "Intercept" else name for name in design.names]


def _places(table: pd.DataFrame, levels: dict[str, Levels]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([places_among(table, *pair) for pair in levels.items()])
