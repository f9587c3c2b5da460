"""A fit's random intercepts, noise and variance surfaces at some of its draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cnngp_jax._families.base import Family
from cnngp_jax._fitting.posterior import CenteredDraws, Chosen
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._geometry.mosaic import Mosaic, Shares
from cnngp_jax._prediction.intercepts import InterceptDraws
from cnngp_jax._prediction.surfaces import SurfaceDraws
from cnngp_jax._sampling.components.intercepts import InterceptsPrior
from cnngp_jax._sampling.components.noise import NoisePrior
from cnngp_jax._sampling.components.surfaces import SurfacesPrior
from cnngp_jax._sampling.target import RowTerms
from cnngp_jax._types import Floats


class ComponentDraws(NamedTuple):
    intercepts: tuple[InterceptDraws, ...] = ()
    noise_coefficients: Floats | None = None  # (q, draws)
    process_surface: SurfaceDraws | None = None
    noise_surface: SurfaceDraws | None = None

    @classmethod
    def of(cls, record: FitRecord, chosen: Chosen, centered: bool) -> "ComponentDraws":
        """If `centered`, the intercepts are shifted to the mean of all draws, as w can be."""
        posterior, found = record.posterior, cls()
        values = posterior.values(chosen)
        parts = zip(
            record.priors.components, posterior.effects, posterior.effect_moments, strict=True
        )
        for prior, kept, moments in parts:
            match prior:
                case InterceptsPrior():
                    effects = (
                        CenteredDraws(kept, chosen, moments.mean)[:] if centered else kept[chosen].T
                    )
                    own = InterceptDraws(effects, values[prior.name])
                    found = found._replace(intercepts=(*found.intercepts, own))
                case NoisePrior():
                    found = found._replace(
                        noise_coefficients=np.array([values[n] for n in prior.names])
                    )
                case SurfacesPrior():
                    found = cls(*found[:2], *_surfaces(record, prior, kept[chosen]))
        return found

    def cells_at(self, points: Floats) -> Shares | None:
        """Those that the noise depends on."""
        return None if self.noise_surface is None else self.noise_surface.mosaic.new_shares(points)

    def parameters(
        self,
        family: Family,
        typical: Mapping[str, Floats],
        terms: RowTerms,
        cells: Shares | None,
        draws: slice = slice(None),
    ) -> Mapping[str, Floats]:
        """From the family's by draw, to ones that broadcast to (rows, draws)."""
        scale = None
        if self.noise_coefficients is not None:
            scale = np.exp(terms.noise_matrix @ self.noise_coefficients[:, draws])
        if self.noise_surface is not None and cells is not None:
            scale = self.noise_surface.given(cells, draws) * (1.0 if scale is None else scale)
        known = None if terms.known_variance is None else terms.known_variance[:, None]
        return family.with_noise(
            {name: each[None, draws] for name, each in typical.items()}, scale, known
        )


def _surfaces(
    record: FitRecord, prior: SurfacesPrior, effects: Floats
) -> list[SurfaceDraws | None]:
    geometry, graph = record.geometries[0], record.geometries[0]._graph
    metric = record.priors.covariances[0].kernel._metric(graph.points.shape[1])
    mosaic = Mosaic(graph, metric, prior.layers)
    by_site = mosaic.fitted_cells()
    pairs = (
        (by_site, [layer.on_process for layer in prior.layers]),
        (
            by_site[:, geometry._row_slots],
            [layer.on_noise for layer in prior.layers],
        ),
    )
    return [SurfaceDraws.of(mosaic, effects, *pair) if any(pair[1]) else None for pair in pairs]
