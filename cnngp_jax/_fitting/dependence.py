"""The covariance of the residuals from the trend, in sparse matrices, at one posterior draw."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.host import host_site_conditionals
from cnngp_jax._fitting.component_draws import ComponentDraws
from cnngp_jax._fitting.posterior import Chosen
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._kernels.base import Kernel
from cnngp_jax._sampling.components.intercepts import InterceptsPrior
from cnngp_jax._types import Floats, Ints

_FACTORED, _MOST_STEPS = 4000, 3000


class Effect(NamedTuple):
    """A process or a group's intercepts. Its precision is root'root over its variance."""

    variance: str  # the parameter's name
    root: sparse.csr_array  # lower triangular, with rows and columns in `order`
    order: Ints
    to_rows: sparse.csr_array


class Dependence:
    def __init__(self, record: FitRecord, draw: Chosen) -> None:
        observations, self._values = record.observations, record.posterior.values(draw)
        components = ComponentDraws.of(record, draw, centered=False)
        linear, terms = record.linear_predictor(self._values, 0), observations.terms.fitted
        self.effects, ones = list[Effect](), np.ones(len(observations.matrix))
        for k, _, column in linear.terms:
            geometry, surface = record.geometries[k], None if k else components.process_surface
            local = surface.given(surface.mosaic.fitted_shares())[:, 0] if surface else 1.0
            root = _root(geometry, record.kernels(self._values, k)._draw(0), local)
            loading = ones if column is None else observations.matrix[:, column]
            order = geometry._graph.site_of_slot[geometry._graph.sequence]
            to_rows = _incidence(np.argsort(order)[geometry.site_index], loading)
            self.effects.append(Effect("sigma_sq" + observations.labels[k], root, order, to_rows))
        groups = (each for each in record.priors.components if isinstance(each, InterceptsPrior))
        for prior, levels in zip(groups, terms.levels.T, strict=True):
            order = np.arange(levels.max() + 1)
            root = sparse.eye_array(len(order), format="csr")
            self.effects.append(Effect(prior.name, root, order, _incidence(levels, ones)))
        self._noise = 0 * ones  # Where w is integrated out, the process holds it.
        if record.posterior.w:
            cells = components.cells_at(observations.points)
            own = components.parameters(observations.model.family, linear[1], terms, cells)
            freedom = own.get("df", np.inf)
            self._noise = ones * (own["tau_sq"] / (1 - 2 / freedom))[:, 0]

    def covariance_of(self, contrasts: Floats) -> dict[str, Floats]:
        """Of `contrasts.T @ residuals`, by the variance parameter that multiplies each part."""
        noise = (contrasts.T * self._noise) @ contrasts / self._values["tau_sq"][0]
        parts = {"tau_sq": noise}
        for name, root, _, to_rows in self.effects:
            spread = linalg.spsolve_triangular(root.T.tocsr(), to_rows.T @ contrasts, lower=False)
            parts[name] = spread.T @ spread
        return parts

    def smoothed(self, columns: Floats) -> list[Floats]:
        """Each effect's posterior mean, were a column the residuals. Of shape (levels, columns)."""
        to_rows, precision = self._system
        pulls = to_rows.T @ (columns / self._noise[:, None])
        means = np.split(_solve(precision, pulls), np.cumsum([len(e.order) for e in self.effects]))
        return [own[np.argsort(each.order)] for each, own in zip(self.effects, means, strict=False)]

    @cached_property
    def _system(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        to_rows = sparse.hstack([each.to_rows for each in self.effects], "csr")
        priors = [e.root.T @ e.root / self._values[e.variance][0] for e in self.effects]
        return to_rows, (sparse.block_diag(priors) + (to_rows.T / self._noise) @ to_rows).tocsr()


def _root(geometry: Geometry, kernel: Kernel, local: Floats | float) -> sparse.csr_array:
    """`local` multiplies each slot's conditional variance."""
    graph, (weights, log_sd) = geometry._graph, host_site_conditionals(geometry._sharing, kernel)
    rank, count = np.argsort(graph.sequence), len(graph.sequence)
    values = np.column_stack([np.ones(count), -weights[:count]])
    values /= (np.exp(log_sd[:count]) * np.sqrt(local))[:, None]
    columns = np.column_stack([rank, rank[graph.neighbors]])
    return sparse.csr_array((values.ravel(), (rank.repeat(graph.m + 1), columns.ravel())))


def _incidence(levels: Ints, loading: Floats) -> sparse.csr_array:
    return sparse.csr_array((loading, (np.arange(len(levels)), levels)))


def _solve(precision: sparse.csr_array, pulls: Floats) -> Floats:
    if len(pulls) > _FACTORED:
        scaling = sparse.diags_array(1 / precision.diagonal())
        solved = []
        for pull in pulls.T:
            mean, failed = linalg.cg(precision, pull, rtol=1e-7, maxiter=_MOST_STEPS, M=scaling)
            if failed:
                break
            solved.append(mean)
        else:
            return np.transpose(solved)
    options = {"SymmetricMode": True}
    return linalg.splu(precision.tocsc(), "MMD_AT_PLUS_A", 0, options=options).solve(pulls)
