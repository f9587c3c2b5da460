"""A noise formula: the logarithm of the family's noise parameter is linear in covariates.

They are centred, so the parameter itself is its value at their means.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from cnngp_jax._data.formulas.design import Design, learn_design, require_full_rank
from cnngp_jax._data.formulas.parsing import parse_covariates
from cnngp_jax._gp.quadratic import Quadratic
from cnngp_jax._model.parameters import Parameter, Scale, Table, prior
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms.base import Component, Scales, TermRows, point_columns
from cnngp_jax._runtime.types import Bools, Floats

# Of the change in the logarithm for one sd of a covariate.
_PRIOR_SD = 1.5


def has_variance_trends(rows: FittedRows) -> bool:
    return rows.model.nonstationary and rows.model.noise_trend and rows.likelihood.has_added_noise


@dataclass(frozen=True, kw_only=True, eq=False)
class Noise(Component):
    description = "noise"
    means: Floats  # of its columns but the intercept

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator["Noise"]:
        if rows.model.noise is not None:
            side = parse_covariates("noise", rows.model.noise)
            design, matrix = learn_design(side, rows.covariates, rows.types)
            require_full_rank(matrix, design.names)
            means = matrix[:, 1:].mean(axis=0)
            fitted = TermRows.of_one_level(matrix[:, 1:] - means)
            yield cls(name="noise", fitted=fitted, design=design, means=means)

    @property
    def coefficients(self) -> list[str]:
        return [f"noise[{name}]{self.suffix}" for name in self._formula.names[1:]]

    @property
    def whitening(self) -> Floats:
        """The fitted weights times it have uncorrelated columns of variance one."""
        matrix = self.fitted.weight
        return np.linalg.inv(np.linalg.qr(matrix)[1]) * np.sqrt(len(matrix))

    def parameters(self, scales: Scales) -> Table:
        units = zip(self.coefficients, 1 / self.fitted.weight.std(axis=0), strict=True)
        return {
            name: Parameter(prior(dist.Normal, 0, _PRIOR_SD * unit), 0.0, Scale.REAL, float(unit))
            for name, unit in units
        }

    def read(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> TermRows:
        return TermRows.of_one_level(
            self._formula.matrix(table, wanted, unseen)[:, 1:] - self.means
        )

    @property
    def _formula(self) -> Design:
        assert self.design is not None
        return self.design


@dataclass(frozen=True, kw_only=True, eq=False)
class NoiseTrend(Noise):
    """Under `nonstationary`, a quadratic in space.

    The surfaces' cells mostly scale the process and the noise together, and shrink hard. Without
    this, a region of far noisier measurements would be mapped as one of a rough process.
    """

    description = "nonstationary"
    quadratic: Quadratic

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator["NoiseTrend"]:
        if has_variance_trends(rows):
            own = Quadratic.over(rows.sites, rows.points)
            fitted = TermRows.of_one_level(own.at(rows.points))
            yield cls(name="noise trend", fitted=fitted, means=own.means, quadratic=own)

    @property
    def coefficients(self) -> list[str]:
        return [f"tau_trend_{j + 1}{self.suffix}" for j in range(self.fitted.weight.shape[1])]

    def parameters(self, scales: Scales) -> Table:
        """A noise that is held fixed is the same everywhere."""
        table, free = super().parameters(scales), scales.earlier["tau_sq" + self.suffix].sampled
        return table if free else {name: each._replace(prior=None) for name, each in table.items()}

    def read(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> TermRows:
        points = table[point_columns(len(self.quadratic.axes))].to_numpy()
        return TermRows.of_one_level(self.quadratic.at(points))
