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
from cnngp_jax._model.parameters import Parameter, Scale, Table, prior
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms.base import Component, Scales, TermRows
from cnngp_jax._runtime.types import Bools, Floats

# Of the change in the logarithm for one sd of a covariate.
_PRIOR_SD = 1.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Noise(Component):
    description = "noise"
    design: Design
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
        return [f"noise[{name}]{self.suffix}" for name in self.design.names[1:]]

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
        return TermRows.of_one_level(self.design.matrix(table, wanted, unseen)[:, 1:] - self.means)
