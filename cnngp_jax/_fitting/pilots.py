"""The graph, and rough estimates of every parameter, from which a fit starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import TypeVar

import numpy as np
import numpyro.distributions as dist

from cnngp_jax._families.gaussian import noise_prior
from cnngp_jax._fitting.contrasts import rough_loadings, rough_slope_variance
from cnngp_jax._fitting.methods.base import Method
from cnngp_jax._fitting.model_priors import ResolvedPriors, decays_are_alike, resolve_priors
from cnngp_jax._fitting.priors import Priors, ProcessPriors, allows, kind, resolve
from cnngp_jax._fitting.specification import Specification
from cnngp_jax._fitting.time_pilot import KernelPair, run_time_pilot
from cnngp_jax._geometry.graph import Graph, build_graph
from cnngp_jax._geometry.sites import sum_by
from cnngp_jax._geometry.visits import visit_graph
from cnngp_jax._kernels.base import Kernel, from_free, to_free
from cnngp_jax._sampling.assembly import Stacked, stack
from cnngp_jax._sampling.covariance import decays_of
from cnngp_jax._sampling.pilot import OneKernel, Pilot, run_pilot
from cnngp_jax._types import Floats, Ints, caution

Value = TypeVar("Value", float, Floats)


@dataclass(frozen=True)
class Pilots:
    graphs: list[tuple[Graph, Ints]]  # by process, with each row's site
    stacked: Stacked
    priors: list[ProcessPriors]
    by_process: list[Pilot]
    residuals: list[Floats]  # by response: site means of the residuals from least squares
    loadings: Floats  # each response's residuals are net of the earlier ones' times these
    beta: Floats  # least squares, in the sampler's basis

    def values(self, k: int, estimates: Mapping[str, Value]) -> dict[str, Value | float]:
        """Process k's parameters, given estimates from its pilot."""
        priors, guess = self.priors[k]
        usable = {name: value for name, value in estimates.items() if priors.get(name) is not None}
        values: dict[str, Value | float] = {**guess, **usable}
        if "tau_sq" in values:
            ratio = values.setdefault("noise_ratio", values["tau_sq"] / values["sigma_sq"])
            values["tau_sq"] = ratio * values["sigma_sq"]
        return values

    @cached_property
    def plausible(self) -> list[dict[str, Floats]]:
        """Each process's parameters over a sample from its pilot."""
        values = (self.values(k, pilot.sample()) for k, pilot in enumerate(self.by_process))
        return [{name: np.asarray(value) for name, value in own.items()} for own in values]


def settle_priors(spec: Specification, method: Method) -> ResolvedPriors:
    """A first pilot finds the metric, the angle's quarter turn and the order of a sum's parts."""
    resolved = resolve_priors(spec, method)
    has_parts = len(spec.kernel._terms()) > 1 and not spec.observations.first_release
    if has_parts or not spec.kernel._isotropic:
        first = run_pilots(spec, method, resolved)
        for k, (priors, guess) in enumerate(resolved.by_process):
            values = first.values(k, first.by_process[k].step_from_mode(0.0))
            guess.update({name: float(values[name]) for name in guess})
            if has_parts and not spec.priors.by_name:
                guess.update(_longest_first(spec.kernels[k], guess))
            _center_angles(ProcessPriors(priors, guess), spec.priors)
    return resolved


def run_pilots(spec: Specification, method: Method, resolved: ResolvedPriors) -> Pilots:
    """It improves the guesses of the family's parameters in `resolved`."""
    observations, family, by_process = (
        spec.observations,
        spec.observations.model.family,
        resolved.by_process,
    )
    sites, site_index = method.sites(observations)
    # Neighbours should be near in the kernel's own metric.
    metric = spec.kernel._with(by_process[0].guess)._metric(sites.shape[1])
    graph = build_graph(sites, spec.neighbors, metric=metric)
    slot = graph.slot_of_site[site_index]
    stacked, p = stack(observations.regression, slot), observations.matrix.shape[1]
    slot, exposure = slot[stacked.row], stacked.exposure
    working = family.working_response(stacked.response, exposure)
    beta = stacked.design @ working
    working, pilots = working - beta @ stacked.design, []
    residuals: list[Floats] = []
    passing: list[Pilot] = []
    loadings = np.eye(observations.responses.shape[1])
    for g, own in enumerate(by_process[: observations.responses.shape[1]]):
        rows = stacked.response_number == g
        if g:
            earlier = np.column_stack(residuals)
            loadings[g, :g] = rough_loadings(graph, slot[rows], working[rows], earlier)
            working[rows] -= (earlier @ loadings[g, :g])[slot[rows]]
        priors, guess = _for_pilot(own, resolved.family_names, float(np.var(working[rows])))
        data = (graph, slot[rows], working[rows], stacked.design[g * p : (g + 1) * p, rows])
        kernel = spec.kernel._with(guess)
        if observations.timeline:
            visits, index = observations.visits
            pair = KernelPair(kernel, spec.kernels[-1], resolved.distinctness)
            lasting, *passing = run_time_pilot(
                *(visits, index[stacked.row], *data[2:], pair),
                *(ProcessPriors(priors, guess), by_process[-1]),
            )
            pilots.append(lasting)
        else:
            effort = (method.pilot_effort, method.samples_w)
            pilots.append(run_pilot(*data, OneKernel(kernel), priors, guess, *effort))
        noise = (guess | pilots[g].step_from_mode(0.0))["tau_sq"]
        for name, value in family.start_from_noise(stacked.response[rows], noise).items():
            if own.priors[name] is not None and allows(name, own.priors[name], value):
                own.guess[name] = value
        if "tau_sq" in pilots[g].names and not resolved.family_names:
            trend = (beta @ stacked.design + exposure.offset)[rows]
            least = float(np.quantile(pilots[g].sample()["tau_sq"], 0.01))
            if doubt := family.doubt_of_noise(stacked.response[rows], trend, least):
                caution(doubt)
        counts = np.maximum(np.bincount(slot[rows], minlength=len(sites)), 1)
        residuals.append(sum_by(slot[rows], working[rows], len(sites)) / counts)
    for own, j in zip(by_process[len(pilots) :], observations.varying_columns, strict=False):
        estimate = rough_slope_variance(graph, slot, working, observations.matrix[stacked.row, j])
        pilots.append(_for_slope(own, pilots[0], *estimate))
    graphs = [(graph, site_index)] * len(pilots)
    for pilot in passing:
        visits, index = observations.visits
        kernel = spec.kernels[-1]._with(by_process[-1].guess | pilot.step_from_mode(0.0))
        metric = kernel._neighbor_metric(visits)
        graphs.append((visit_graph(visits, spec.neighbors, metric), index))
    return Pilots(graphs, stacked, by_process, pilots + passing, residuals, loadings, beta)


def _for_slope(own: ProcessPriors, first: Pilot, variance: float, error: float) -> Pilot:
    """A varying coefficient's is wide, about the first process's correlation."""
    names = sorted(name for name, prior in own.priors.items() if prior is not None)
    found = first.step_from_mode(0.0) | {
        "sigma_sq": min(max(variance, error), own.guess["sigma_sq"])
    }
    usable = {
        name: found[name]
        for name in found
        if name in names and allows(name, own.priors[name], found[name])
    }
    mode = np.array([to_free(name, (own.guess | usable)[name]) for name in names])

    def allowed(point: Floats) -> bool:
        pairs = zip(names, point, strict=True)
        return all(allows(name, own.priors[name], from_free(name, free)) for name, free in pairs)

    # Data tell the variance times the decay far better than either.
    ridge = np.array([{"phi": 0.5, "sigma_sq": -0.5}.get(kind(name), 0.0) for name in names])
    width = 1.2 if variance <= 2 * error else max(0.15, 2.4 * error / variance)
    root = np.linalg.cholesky(np.outer(ridge, ridge) + np.diag(np.where(ridge, width, 0.15) ** 2))
    return Pilot(names, mode, root, allowed)


def _longest_first(kernel: Kernel, guess: dict[str, float]) -> dict[str, float]:
    """Where the parts of a sum are all alike, the pilot's order is mere chance."""
    if len(kernel._terms()) == 1 or len(set(map(repr, kernel._terms()))) > 1:
        return {}
    terms = sorted(kernel._with(guess)._terms(), key=lambda term: np.prod(np.array(term.phi)))
    return {name: float(value) for name, value in reduce(add, terms)._parameters().items()}


def _center_angles(resolved: ProcessPriors, given: Priors) -> None:
    """A quarter turn that swaps the decays changes nothing, so sample within one quarter turn."""
    if not decays_are_alike(given):
        return
    priors, guess = resolved
    for name in (name for name in guess if name.endswith("angle")):
        first, second = decays_of(name)
        if guess[first] > guess[second]:
            guess.update(
                {first: guess[second], second: guess[first], name: guess[name] + np.pi / 2}
            )
        guess[name] = (guess[name] + np.pi / 2) % np.pi - np.pi / 2
        priors[name] = dist.Uniform(
            np.float64(guess[name] - np.pi / 4), np.float64(guess[name] + np.pi / 4)
        )


def _for_pilot(resolved: ProcessPriors, family_names: list[str], variance: float) -> ProcessPriors:
    """The pilot takes every working response as normal, with noise of its own if need be."""
    noise = resolve(Priors(), {"tau_sq": noise_prior(variance or 1.0)}, "")
    priors = noise.priors | resolved.priors
    priors = {name: priors[name] for name in priors if name == "tau_sq" or name not in family_names}
    if "noise_ratio" in resolved.guess:
        priors["tau_sq"] = None
    return ProcessPriors(priors, {name: (noise.guess | resolved.guess)[name] for name in priors})
