"""The trend where no data are near.

A spatial model learns its coefficients from neighbours, and w takes up whatever else goes with the
covariates. Across a gap w is lost, and what is wanted is the relation between regions. That is the
trend plus w's own regression on the covariates, which for normal noise is least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._gp.graph import Neighborhoods
from cnngp_jax._gp.host import host_conditionals
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sites import spatial_order, sum_by
from cnngp_jax._infer.dependence import root_in_sequence
from cnngp_jax._predict.local_variance import evidence
from cnngp_jax._runtime.types import Floats, Ints

NEAREST = 10  # sites, whose kriging weights sum to nearly what those of all would
_REGIONS = 32  # few enough to be nearly independent, and enough to give a variance
_FEWEST_SITES = 3 * _REGIONS


class FarTrend(NamedTuple):
    coefficients: Floats  # of w on the design
    kernel: Kernel

    @classmethod
    def learn(
        cls, geometry: BareGeometry, kernel: Kernel, slot: Ints, matrix: Floats, w: Floats
    ) -> "FarTrend | None":
        """From each row's slot and mean w. None where chance could have made their relation."""
        if geometry.n_sites < _FEWEST_SITES:
            return None
        coefficients, graph = np.linalg.lstsq(matrix, w)[0], geometry._graph
        along = matrix @ coefficients
        order = spatial_order(graph.points[slot])
        by_region = np.array(
            [each.sum() for each in np.array_split(((w - along) * along)[order], _REGIONS)]
        )
        if not evidence(
            (square := (along @ along) ** 2) / (by_region @ by_region + 1e-300), len(coefficients)
        ):
            return None
        # Regions are not independent under a long range, which the model's own variance knows.
        root = root_in_sequence(geometry, kernel, float(kernel.sigma_sq))
        pulls = sum_by(slot, along, geometry.n_sites)[graph.sequence]
        spread = spsolve_triangular(root.T.tocsr(), pulls, lower=False)
        belief = evidence(square / max(by_region @ by_region, spread @ spread), len(coefficients))
        return cls(belief * coefficients, kernel) if belief else None

    def at(self, lags: Floats, matrix: Floats) -> Floats:
        """What is added to eta. `lags`, to the nearest sites, has shape (rows, sites, axes)."""
        offsets = np.pad(lags.swapaxes(1, 2), [(0, 0), (0, 0), (0, 1)])
        present = np.ones((len(lags), lags.shape[1] + 1), bool)
        weights = host_conditionals(self.kernel, Neighborhoods(offsets, present), present).weights
        lost = np.clip(1 - np.nan_to_num(weights.sum(axis=1), nan=1), 0, 1)
        return np.asarray(lost * (matrix @ self.coefficients))
