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
from cnngp_jax._model.terms.base import Component, Scales, TermRows, point_columns
from cnngp_jax._runtime.types import Bools, Floats

# Of the change in the logarithm for one sd of a covariate.
_PRIOR_SD = 1.5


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
    axes: Floats  # (dimensions, 2) that take a point to the map's principal ones
    ends: Floats  # (2, 2) of the fitted points along those
    basis: Floats  # that makes the columns orthonormal

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator["NoiseTrend"]:
        model, sites = rows.model, rows.sites
        if model.nonstationary and model.noise_trend and rows.likelihood.has_added_noise:
            axes = _leading(sites - sites.mean(axis=0))[:, :2]
            ends = np.quantile(sites @ axes, [0, 1], axis=0)
            means = (columns := _quadratic(rows.points @ axes, ends)).mean(axis=0)
            basis = _leading(columns - means)
            fitted = TermRows.of_one_level((columns - means) @ basis)
            yield cls(
                name="noise trend", fitted=fitted, means=means, axes=axes, ends=ends, basis=basis
            )

    @property
    def coefficients(self) -> list[str]:
        return [f"tau_trend_{j + 1}{self.suffix}" for j in range(self.basis.shape[1])]

    def parameters(self, scales: Scales) -> Table:
        """A noise that is held fixed is the same everywhere."""
        table, free = super().parameters(scales), scales.earlier["tau_sq" + self.suffix].sampled
        return table if free else {name: each._replace(prior=None) for name, each in table.items()}

    def read(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> TermRows:
        points = table[point_columns(len(self.axes))].to_numpy()
        return TermRows.of_one_level(
            (_quadratic(points @ self.axes, self.ends) - self.means) @ self.basis
        )


def _leading(centred: Floats) -> Floats:
    """The matrix that gives uncorrelated columns of variance one, without the empty ones."""
    # Unequal weights part the axes of a square map, so that every machine finds the same.
    weights = 1 + 0.01 * np.sqrt(np.arange(centred.shape[1]))
    _, sizes, axes = np.linalg.svd(centred * weights, full_matrices=False)
    axes *= weights * np.sign(axes @ np.cos(np.arange(len(weights))))[:, None]
    return (axes.T * np.sqrt(len(centred)) / (sizes + 1e-300))[:, sizes > 1e-3 * sizes[0]]


def _quadratic(along: Floats, ends: Floats) -> Floats:
    """It levels off beyond the data."""
    x = (np.clip(along, *ends) - ends.mean(axis=0)) / np.ptp(ends, axis=0)
    first, second = np.triu_indices(x.shape[1])
    return np.column_stack([x, x[:, first] * x[:, second]])
