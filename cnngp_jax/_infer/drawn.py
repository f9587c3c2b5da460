"""A fitted model's terms at some of its posterior draws, for one response."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from cnngp_jax._gp.mosaic import Shares
from cnngp_jax._infer.record import CenteredDraws, Chosen, FitRecord
from cnngp_jax._model.families.base import Known
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.terms.base import Effects, Spread, TermRows
from cnngp_jax._model.terms.noise import Noise
from cnngp_jax._model.terms.surfaces import SurfaceDraws, Surfaces
from cnngp_jax._runtime.types import Floats


class FieldPart(NamedTuple):
    """A field's part in eta."""

    number: int
    loading: Floats  # by draw
    column: int | None  # of the design, that multiplies it


class EffectDraws(NamedTuple):
    effects: Floats  # (levels, width, draws)
    roots: Floats  # (draws, width, width) of the covariance of a new level's

    def at(self, rows: TermRows) -> Floats:
        """Their part in eta, of shape (rows, draws). A new level has none."""
        level, weight = np.maximum(rows.level, 0), rows.weight * (rows.level >= 0)[:, None]
        if len(self.effects) == 1:
            return weight @ self.effects[0]
        return np.einsum("ij,ijk->ik", weight, self.effects[level])


class Drawn:
    """If `centered`, beta and the effects are shifted to the mean of all draws, as w can be.

    That removes most of the Monte Carlo error of so few draws.
    """

    def __init__(
        self, record: FitRecord, chosen: Chosen, response: int = 0, centered: bool = False
    ) -> None:
        observations, posterior = record.observations, record.posterior
        self.values = values = posterior.values(chosen)
        self._chosen = chosen
        beta, p = values["beta"], observations.matrix.shape[1]
        beta = beta + centered * (posterior.beta.mean(axis=(0, 1)) - beta.mean(axis=0))
        self.beta, self._family = (
            beta[:, response * p : (response + 1) * p],
            observations.model.family,
        )
        names = self._family.parameters(observations.sample(response).y, 1.0)
        self.parameters = {name: values[name + observations.suffixes[response]] for name in names}
        self.fields = [
            FieldPart(
                k, values[own] if isinstance(own, str) else np.full(len(beta), own), term.column
            )
            for k, term in enumerate(observations.fields)
            if (own := term.loadings[response])
        ]
        # By the number of their component; and the surfaces by that of their field.
        self.effects: dict[int, EffectDraws] = {}
        self._noise: dict[int, Floats] = {}
        self.surfaces: dict[int, SurfaceDraws] = {}
        self._noise_surface: SurfaceDraws | None = None
        for number, term in enumerate(observations.components):
            kept = posterior.effects[number]
            match term:
                case Effects() if term.response == response:
                    mean = posterior.effect_moments[number].mean
                    found = CenteredDraws(kept, chosen, mean)[:] if centered else kept[chosen].T
                    self.effects[number] = EffectDraws(
                        found.reshape(*term.shape, -1), _roots(term.spread, values)
                    )
                case Noise() if term.response == response:
                    self._noise[number] = np.array([values[name] for name in term.coefficients])
                case Surfaces():
                    of_process, of_noise = _surfaces(record, term, kept[chosen])
                    self.surfaces |= {term.response: of_process} if of_process else {}
                    self._noise_surface = (
                        of_noise if term.response == response else self._noise_surface
                    )

    def without_fields(self, matrix: Floats, terms: Mapping[int, TermRows], draws: slice) -> Floats:
        """The trend and the effects, of shape (rows, draws)."""
        effects = (
            own._replace(effects=own.effects[..., draws]).at(terms[n])
            for n, own in self.effects.items()
        )
        return sum(effects, matrix @ self.beta[draws].T)

    def parts_in_rows(self, record: FitRecord) -> Iterator[tuple[int | None, Floats]]:
        """Of the fitted rows' eta less the offset: the trend with the effects, and each field."""
        matrix = record.observations.matrix
        yield None, self.without_fields(matrix, fitted_terms(record.observations), slice(None))
        for k, loading, column in () if record.collapsed else self.fields:
            w = record.posterior.w[k][self._chosen][:, record.geometries[k].site_index].T
            yield k, loading * w * (1 if column is None else matrix[:, [column]])

    def cells_at(self, points: Floats) -> Shares | None:
        """Those that the noise depends on."""
        return self._noise_surface and self._noise_surface.mosaic.new_shares(points)

    def given(
        self,
        known: Known,
        terms: Mapping[int, TermRows],
        cells: Shares | None,
        draws: slice = slice(None),
        variances: Floats | None = None,
    ) -> dict[str, Floats]:
        """For the family at some rows. Each array broadcasts to (rows, draws).

        `variances` multiply those of the rows' noise, which a dispersion divides.
        """
        scales = [
            np.exp(terms[n].weight @ own[:, draws]) for n, own in self._noise.items() if n in terms
        ]
        if self._noise_surface is not None and cells is not None:
            scales.append(self._noise_surface.given(cells, draws))
        if variances is not None:
            scales.append(
                variances[:, None] ** (-1 if self._family.noise_parameter == "dispersion" else 1)
            )
        return self._family.with_noise(
            {name: each[None, draws] for name, each in self.parameters.items()},
            reduce(np.multiply, scales) if scales else None,
            {name: each[:, None] for name, each in known.columns.items()},
        )


def fitted_terms(observations: Observations) -> dict[int, TermRows]:
    return {number: each.fitted for number, each in enumerate(observations.components)}


def _roots(spread: Spread, values: Mapping[str, Floats]) -> Floats:
    by_draw = zip(*(values[name] for name in spread.names), strict=True)
    return np.linalg.inv(
        [spread.whitener(dict(zip(spread.names, own, strict=True))) for own in by_draw]
    )


def _surfaces(record: FitRecord, term: Surfaces, effects: Floats) -> list[SurfaceDraws | None]:
    geometry, priors = record.geometries[0], record.priors
    mosaic = term.mosaic(geometry._graph, priors.forms[term.response], priors.parameters)
    rows = record.observations.responses.iloc[:, term.response].notna()
    pairs = (
        (slice(None), [layer.on_process for layer in mosaic.layers]),
        (geometry._row_slots[rows], [layer.on_noise for layer in mosaic.layers]),
    )
    return [SurfaceDraws.of(mosaic, effects, *pair) if any(pair[1]) else None for pair in pairs]
