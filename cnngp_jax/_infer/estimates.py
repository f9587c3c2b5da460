"""The graphs, and rough estimates of every parameter.

Each response has a pilot of its own. Loadings and varying coefficients are estimated from contrasts
between each site and its neighbours, which hold little of a smooth field: any two smooth fields
would seem to be related.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np

from cnngp_jax._gp.graph import Graph, build_graph, visit_graph
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sites import sum_by
from cnngp_jax._infer.assembly import stack
from cnngp_jax._infer.joint.elimination import by_levels
from cnngp_jax._infer.pilot import OneKernel, Pilot, run_pilot, unlabelled
from cnngp_jax._infer.time_pilot import KernelPair, run_time_pilot
from cnngp_jax._model.families.additive import noise_parameter
from cnngp_jax._model.model_priors import (
    covariance_form,
)
from cnngp_jax._model.packing import Covariance, Packing
from cnngp_jax._model.parameters import (
    Parameter,
    Table,
    Values,
    guesses,
    kind_of,
    labelled,
    with_guesses,
)
from cnngp_jax._model.priors import resolve
from cnngp_jax._model.specification import Specification
from cnngp_jax._model.terms.factors import rough_factors
from cnngp_jax._model.terms.fields import Field
from cnngp_jax._runtime.types import Array, Bools, Floats, Ints, caution
from cnngp_jax._runtime.xla import Label

# With more, the smallest sample can miss the range many times over, and a warm-up costs far more.
_MANY_ROWS = 30_000


class Pilots:
    """Every working response is taken as normal, with noise of its own if need be."""

    def __init__(self, spec: Specification, table: Table) -> None:
        self._spec, self.table, self.pilots = spec, table, list[tuple[Pilot, str]]()
        observations, fields = spec.observations, spec.observations.fields
        self._family = observations.likelihood
        sites, site_index = observations.sites, observations.site_index
        if spec.collapsed:  # With noise on the diagonal, repeated rows can each be a site.
            sites, site_index = observations.points, np.arange(len(site_index))
        # Neighbours should be near in the kernel's own metric.
        metric = self._kernel(fields[0], guesses(table))._metric(sites.shape[1])
        graph = build_graph(sites, spec.neighbors, metric=metric)
        may_sweep = observations.likelihood.quadratic and len(fields) == 1
        self._graph = graph = graph if may_sweep else by_levels(graph)
        self.stacked = stacked = stack(observations, graph.slot_of_site[site_index])
        self._slot = graph.slot_of_site[site_index][stacked.row]
        working = observations.model.family.working_response(
            stacked.response, stacked.known.columns
        )
        self.beta = stacked.design @ (working := working - stacked.known.offset)
        self._working = working - self.beta @ stacked.design
        self.residuals: list[Floats] = []  # by response, site means net of the earlier responses'
        if observations.model.factors:
            self._of_factors(fields[: observations.n_shared])
        for own in () if observations.model.factors else fields[: observations.n_shared]:
            self._of_response(own, [each for each in fields if each.response == own.response][1:])
        self._lasting = graph, site_index

    def graphs(self, values: Values) -> Iterator[tuple[Graph, Ints]]:
        """By field, with its site of each row. Neighbours in time depend on the `values`."""
        for term in self._spec.observations.fields:
            if term.nested:
                visits, index = term.sites
                metric = self._kernel(term, values)._neighbor_metric(visits)
                yield by_levels(visit_graph(visits, self._spec.neighbors, metric)), index
            else:
                yield self._lasting

    def typical(self) -> dict[str, Array]:
        return self._values(lambda pilot: pilot.step_from_mode(0.0))

    def dispersed(self, rng: np.random.Generator) -> dict[str, Array]:
        return self._values(lambda pilot: pilot.dispersed(rng))

    @cached_property
    def plausible(self) -> dict[str, Array]:
        """A sample of every parameter."""
        values = self._values(Pilot.sample)
        return dict(zip(values, np.broadcast_arrays(*values.values(), np.zeros(1)), strict=False))

    def _values(self, estimate: Callable[[Pilot], Values]) -> dict[str, Array]:
        found = {
            name + label: x
            for pilot, label in self.pilots
            for name, x in estimate(pilot).items()
            if name != "tau_sq" or self._family.tau_is_of_eta
        }
        values = {
            name: np.asarray(found.get(name, each.guess), float)
            for name, each in self.table.items()
        }
        if (ratio := self._spec.priors.noise_ratio) is not None:
            values["tau_sq"] = ratio * values["sigma_sq"]
        return dict(values)

    def _kernel(self, term: Field, values: Mapping[str, Any]) -> Kernel:
        covariance = Covariance(term.kernel(self._spec.kernel), Label(term.label))
        return jax.tree.map(float, covariance.kernel_of(values))

    def _rows_of(self, term: Field) -> Table:
        """Of the table, without the response's suffix, so that all responses compile once."""
        names = term.kernel(self._spec.kernel)._parameters()
        return {name + term.name: self.table[name + term.label] for name in names}

    def _of_response(self, own: Field, others: list[Field]) -> None:
        spec, stacked, g = self._spec, self.stacked, own.response
        rows, p = stacked.response_number == g, spec.observations.matrix.shape[1]
        slot, working = self._slot[rows], self._working[rows]
        if g:
            earlier = np.column_stack(self.residuals)
            loadings = _rough_loadings(self._graph, slot, working, earlier)
            names = (str(each.loadings[g]) for each in spec.observations.fields)
            self._adopt(dict(zip(names, loadings, strict=False)))
            working = working - (earlier @ loadings)[slot]
        noise = noise_parameter(float(np.var(working)) or 1.0)
        noise = self.table["tau_sq" + own.suffix] if self._family.tau_is_of_eta else noise
        table, kernel = (
            self._rows_of(own) | {"tau_sq": noise},
            self._kernel(own, guesses(self.table)),
        )
        if spec.priors.noise_ratio is not None:
            table |= resolve(spec.priors, {"noise_ratio": noise}) | {
                "tau_sq": noise._replace(prior=None)
            }
        data = working, stacked.design[g * p : (g + 1) * p, rows]
        if (passing := next((each for each in others if each.nested), None)) is None:
            # The conjugate method stays at the pilot's estimate, so it takes a larger sample.
            effort = 5 if spec.method == "conjugate" else 3 if len(slot) > _MANY_ROWS else 1
            pilot = run_pilot(
                self._graph, slot, *data, OneKernel(kernel), table, effort, not spec.collapsed
            )
        else:
            priors = [
                covariance_form(spec, each, self.table).distinctness for each in (own, passing)
            ]
            pair, (visits, index) = (
                KernelPair(kernel, passing.kernel(spec.kernel), priors),
                passing.sites,
            )
            pilot = run_time_pilot(
                visits, index[stacked.row[rows]], *data, pair, table | self._rows_of(passing)
            )
        self._of_noise(own, pilot, rows, noise)
        self.pilots.append((pilot, own.suffix))
        for term in (each for each in others if each.column is not None):
            covariate = spec.observations.matrix[stacked.row[rows], term.column]
            estimate = _rough_slope_variance(self._graph, slot, working, covariate)
            table = unlabelled(self._rows_of(term), term.name)
            found = _for_slope(table, pilot, *estimate)
            self.pilots.append((found, term.label))
        counts = np.maximum(np.bincount(slot, minlength=len(self._graph.sequence)), 1)
        self.residuals.append(sum_by(slot, working, len(counts)) / counts)

    def _of_factors(self, factors: list[Field]) -> None:
        """Any further processes start at their priors' guesses."""
        observations, graph = self._spec.observations, self._graph
        _, loadings, scores = rough_factors(observations, len(factors))
        for suffix, plain in zip(
            observations.suffixes, observations.plain_regressions, strict=True
        ):
            self._adopt(labelled(plain.parameters, suffix))
        slots = np.arange(len(scores))
        for term, own, score in zip(factors, loadings.T, scores[graph.site_of_slot].T, strict=True):
            self._adopt(dict(zip(map(str, term.loadings), own, strict=True)))
            table = self._rows_of(term) | {"tau_sq": noise_parameter(float(score.var()) or 1.0)}
            kernel, design = (
                self._kernel(term, guesses(self.table)),
                len(slots) ** -0.5 + 0 * score[None],
            )
            pilot = run_pilot(graph, slots, score, design, OneKernel(kernel), table, 1, True)
            self.pilots.append((pilot, term.label))
            self.residuals.append(score)

    def _of_noise(self, own: Field, pilot: Pilot, rows: Bools, noise: Parameter) -> None:
        """What the pilot takes for noise tells of the family's own parameters."""
        family, stacked = self._family, self.stacked
        y, variance = stacked.response[rows], pilot.step_from_mode(0.0).get("tau_sq", noise.guess)
        plain = self._spec.observations.plain_regressions[own.response].parameters
        start = family.start_from_noise(y, float(variance)) or plain
        self._adopt({} if family.tau_is_of_eta else labelled(start, own.suffix))
        if family.noise_parameter is None and noise.sampled and "tau_sq" in pilot.packing.names:
            trend = (self.beta @ stacked.design + stacked.known.offset)[rows]
            least = float(np.quantile(pilot.sample()["tau_sq"], 0.01))
            if doubt := family.doubt_of_noise(y, trend, least):
                caution(doubt)

    def _adopt(self, estimates: Mapping[str, float]) -> None:
        self.table = _with_estimates(self.table, estimates)


def _with_estimates(table: Table, estimates: Mapping[str, Any]) -> Table:
    """As its guesses, where the priors allow them."""
    usable = (name for name in table.keys() & estimates if table[name].sampled)
    return with_guesses(table, {n: estimates[n] for n in usable if table[n].allows(estimates[n])})


def _for_slope(table: Table, first: Pilot, variance: float, error: float) -> Pilot:
    """A varying coefficient's is wide, about the first process's correlation."""
    found = {
        **first.step_from_mode(0.0),
        "sigma_sq": min(max(variance, error), table["sigma_sq"].guess),
    }
    packing = Packing((), table)

    def allowed(point: Floats) -> bool:
        return all(
            table[name].allows(float(value)) for name, value in packing.unpack(point).items()
        )

    # Data tell the variance times the decay far better than either.
    ridge = np.array(
        [{"phi": 0.5, "sigma_sq": -0.5}.get(kind_of(name), 0.0) for name in packing.names]
    )
    width = 1.2 if variance <= 2 * error else max(0.15, 2.4 * error / variance)
    root = np.linalg.cholesky(np.outer(ridge, ridge) + np.diag(np.where(ridge, width, 0.15) ** 2))
    return Pilot(
        packing, np.asarray(packing.pack(guesses(_with_estimates(table, found)))), root, allowed
    )


def _rough_loadings(graph: Graph, slot: Ints, residual: Floats, earlier: Floats) -> Floats:
    """Of a response on the `earlier` ones, whose columns hold their residuals by slot."""
    own, *others = _contrasts(graph, slot, [residual, *earlier[slot].T])
    # Shrunk, so that a response which repeats another keeps something of its own.
    return 0.9 * np.linalg.lstsq(np.transpose(others), own, rcond=1e-6)[0]


def _rough_slope_variance(
    graph: Graph, slot: Ints, residual: Floats, covariate: Floats
) -> tuple[float, float]:
    """And its standard error. A varying slope enlarges the contrasts where the covariate's are."""
    y, x = (np.square(each) for each in _contrasts(graph, slot, [residual, covariate]))
    x -= x.mean()
    if x @ x == 0 or y.std() == 0:
        return 0.0, np.inf
    return float(x @ y / (x @ x)), float(y.std() / np.sqrt(x @ x))


def _contrasts(graph: Graph, slot: Ints, by_row: list[Floats]) -> list[Floats]:
    """Of the site means, among the sites that have rows."""
    rows, near = np.bincount(slot, minlength=len(graph.sequence)), graph.neighbors
    counts = np.maximum(np.sum(rows[near] > 0, axis=1), 1)
    means = (sum_by(slot, values, len(rows)) / np.maximum(rows, 1) for values in by_row)
    return [(own - own[near].sum(axis=1) / counts)[rows > 0] for own in means]
