"""From checked observations to a target, pilot estimates and starting points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._geometry.graph import Graph, build_graph
from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._kernels.base import Kernel, to_free
from cnngp_jax._kernels.noisy import Noisy
from cnngp_jax._model.families import on_link_scale
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.priors import (
    Priors,
    Resolved,
    allows,
    dispersion_default,
    kernel_defaults,
    normal_prior,
    require_used,
    resolve,
    variance_defaults,
)
from cnngp_jax._sampling.assembly import Basis, Regression, assemble
from cnngp_jax._sampling.pilot import Pilot, run_pilot
from cnngp_jax._sampling.target import Field, Target
from cnngp_jax._types import Array, notice

_COUNT_VARIANCE = 2.0
# A conjugate fit stays at the pilot's estimate, so it takes a larger sample.
_CONJUGATE_EFFORT = 5


class Request(NamedTuple):
    observations: Observations
    rows: Array  # the positions of the observations in the user's table
    kernel: Kernel
    sample_nu: bool
    neighbors: int
    method: str
    priors: Priors


class Beliefs(NamedTuple):
    """Every prior, as the sampler takes it: the last entries of a `Regression`."""

    fields: tuple[Field, ...]
    noise_priors: tuple[Any, ...]
    beta_mean: Array
    beta_precision: Array
    loading_precision: Array
    runaway: Array | None = None  # see `Separation`


@dataclass(frozen=True)
class Problem:
    graph: Graph
    site_index: Array
    beliefs: Beliefs
    target: Target  # with no `sharing` yet
    basis: Basis
    resolved: list[Resolved]  # by field
    pilots: list[Pilot]  # by response
    residuals: list[Array]  # by response: site means of the residuals from least squares
    beta: Array  # where the chains start
    fixed: list[str]
    lent: set[str]  # what varying coefficients take from the first pilot, under the same prior

    def values(self, k: int, estimates: dict[str, Any]) -> dict[str, Any]:
        """Field k's parameters, given estimates from its pilot or the first field's."""
        priors, guess = self.resolved[k]
        usable = {
            name: value
            for name, value in estimates.items()
            if priors.get(name) is not None and (k < len(self.pilots) or name in self.lent)
        }
        values = guess | usable
        if "tau_sq" in values:
            values.setdefault("noise_ratio", values["tau_sq"] / values["sigma_sq"])
        return values

    @cached_property
    def plausible(self) -> list[dict[str, Any]]:
        """Each field's parameters over a sample from its pilot."""
        samples = [pilot.sample() for pilot in self.pilots]
        samples += samples[:1] * (len(self.resolved) - len(samples))
        return [self.values(k, sample) for k, sample in enumerate(samples)]

    def pilot(self, k: int) -> Pilot:
        return self.pilots[k if k < len(self.pilots) else 0]

    def theta(self, k: int, values: dict[str, Any]) -> Array:
        """Shape (..., q)."""
        free = [to_free(name, values[name]) for name in self.target.fields[k].sampled]
        return np.stack(np.broadcast_arrays(*free), axis=-1) if free else np.zeros(0)


def pose(request: Request) -> Problem:
    observations, kernel = request.observations, request.kernel
    sites = distinct_sites(observations.points)[0]
    resolved, beta_prior = _resolve_all(request, sites), _beta_prior(request)
    if kernel._isotropic:
        return _pose(request, resolved, beta_prior, None)
    # Neighbours should be near in the kernel's own metric, which only a first pilot can tell.
    first = _pose(
        request, resolved, beta_prior, kernel._with(resolved[0].guess)._metric(sites.shape[1])
    )
    for k, (priors, guess) in enumerate(resolved):
        values = first.values(k, first.pilot(k).step_from_mode(0.0))
        guess.update({name: float(values[name]) for name in guess})
        _center_angles(priors, guess, request.priors)
    return _pose(
        request, resolved, beta_prior, kernel._with(resolved[0].guess)._metric(sites.shape[1])
    )


def _resolve_all(request: Request, sites: Array) -> list[Resolved]:
    observations, priors = request.observations, request.priors
    family, n_responses = observations.model.family, observations.responses.shape[1]
    variances = [
        observations.baseline(g).spread if family == "gaussian" else _COUNT_VARIANCE
        for g in range(n_responses)
    ]
    variances += [
        variances[0] / np.mean(observations.matrix[:, j] ** 2) / 2
        for j in observations.varying_columns
    ]
    shared, resolved = kernel_defaults(request.kernel, sites, request.sample_nu), []
    for k, (label, variance) in enumerate(zip(observations.labels, variances, strict=True)):
        defaults = variance_defaults(variance, observations.first_release) | shared
        if family != "gaussian" or k >= n_responses:
            del defaults["tau_sq"]
        if family == "negative_binomial" and k == 0:
            counts = observations.responses.to_numpy()
            defaults["dispersion"] = dispersion_default(counts, observations.first_release)
        if request.method == "conjugate" and priors.noise_ratio is not None:
            defaults["noise_ratio"] = (float(priors.noise_ratio), 1.0)
        resolved.append(resolve(priors, defaults, label))
    pairs = zip(resolved, observations.labels, strict=True)
    require_used(priors, {name + label for each, label in pairs for name in each.priors})
    if request.method == "conjugate":
        _require_conjugate(priors, resolved[0])
    return resolved


def _beta_prior(request: Request) -> dict[str, Array]:
    """Its entries of the `Beliefs`."""
    observations = request.observations
    names, given = observations.coefficient_names, request.priors.beta
    counts = observations.model.family != "gaussian" and not observations.first_release
    separation = observations.baseline(0).separation if counts else None
    prior = dict(zip(("beta_mean", "beta_precision"), normal_prior(given, names), strict=True))
    if separation is None:
        return prior
    if given is not None:
        return prior | {"runaway": separation.steps}
    unbounded = np.array(names)[separation.coefficients].tolist()
    notice(
        f"The covariates predict {separation.rows.sum():,} rows perfectly, as when a level has "
        f"only zeros (separation), so the data do not bound {unbounded}. A weak prior holds those "
        "rows near the others. To choose it yourself, give Priors(beta=...)."
    )
    return {
        "beta_mean": separation.mean,
        "beta_precision": separation.precision,
        "runaway": separation.steps,
    }


def _require_conjugate(priors: Priors, resolved: Resolved) -> None:
    if priors.beta is not None:
        raise ValueError("method='conjugate' with a prior on beta is not supported; it is flat.")
    if resolved.priors["tau_sq"] is None:
        raise ValueError("method='conjugate' cannot fix tau_sq; fix noise_ratio instead.")


def _center_angles(priors: dict[str, Any], guess: dict[str, float], given: Priors) -> None:
    """A quarter turn that swaps the decays changes nothing, so sample within one quarter turn."""
    if any("phi" in name or "angle" in name for name in given.by_name):
        return
    for name in (name for name in guess if name.endswith("angle")):
        first, second = (name.replace("angle", f"phi_{axis}") for axis in (1, 2))
        if guess[first] > guess[second]:
            guess.update(
                {first: guess[second], second: guess[first], name: guess[name] + np.pi / 2}
            )
        guess[name] = (guess[name] + np.pi / 2) % np.pi - np.pi / 2
        priors[name] = dist.Uniform(
            np.float64(guess[name] - np.pi / 4), np.float64(guess[name] + np.pi / 4)
        )


def regression_of(observations: Observations, site_index: Array, beliefs: Beliefs) -> Regression:
    return Regression(
        observations.responses.to_numpy(),
        observations.matrix,
        site_index,
        observations.varying_columns,
        observations.model.family,
        observations.exposure,
        *beliefs,
    )


def _pose(
    request: Request,
    resolved: list[Resolved],
    beta_prior: dict[str, Array],
    metric: Array | None,
) -> Problem:
    observations, latent = request.observations, request.method == "latent"
    points, family = observations.points, observations.model.family
    # With noise on the diagonal, repeated rows can each be a site.
    sites, site_index = distinct_sites(points) if latent else (points, np.arange(len(points)))
    graph = build_graph(sites, request.neighbors, metric=metric)
    count = observations.responses.shape[1]
    spread = "tau_sq" if family == "gaussian" else "dispersion"
    scales = np.sqrt([each.guess["sigma_sq"] for each in resolved[:count]])
    beliefs = Beliefs(
        tuple(_field(request.kernel, each, latent) for each in resolved),
        tuple(each.priors.get(spread) for each in resolved[:count]),
        loading_precision=(scales / (2.5 * scales[:, None])) ** 2,
        **beta_prior,
    )
    target, basis = assemble(regression_of(observations, site_index, beliefs), graph, latent)

    slot = np.arange(len(sites)) if target.slot is None else target.slot
    working = on_link_scale(family, target.response, _exposure(target))
    beta, p = target.design @ working, observations.matrix.shape[1]
    working, pilots, residuals = working - beta @ target.design, [], []
    for g, (priors, guess) in enumerate(resolved[:count]):
        rows = slice(None) if count == 1 else target.coregionalization.response_of_row == g  # type: ignore[union-attr]
        priors, guess = _for_pilot(priors, guess, float(np.var(working[rows])))
        effort = _CONJUGATE_EFFORT if request.method == "conjugate" else 1
        design, kernel = target.design[g * p : (g + 1) * p, rows], request.kernel._with(guess)
        data = (graph, slot[rows], working[rows], design)
        pilots.append(run_pilot(*data, kernel, priors, guess, effort, noiseless=latent))
        if "dispersion" in resolved[g].priors:
            _guess_dispersion(resolved[g], pilots[g], target.response)
        totals, counts = (
            np.bincount(slot[rows], weights, len(sites)) for weights in (working[rows], None)
        )
        residuals.append(totals / np.maximum(counts, 1))
    pairs = zip(resolved, observations.labels, strict=True)
    held = request.method == "conjugate"
    fixed = [
        name + label
        for each, label in pairs
        for name, prior in each.priors.items()
        if name != "noise_ratio"
        and (prior is None or (held and name not in ("sigma_sq", "tau_sq")))
    ]
    named = {name.partition("[")[0] for name in request.priors.by_name}
    lent = set(resolved[0].priors) - named - {"sigma_sq"}
    return Problem(
        graph, site_index, beliefs, target, basis, resolved, pilots, residuals, beta, fixed, lent
    )


def _guess_dispersion(resolved: Resolved, pilot: Pilot, counts: Array) -> None:
    """The log of a count has a variance of about 1 / mean + 1 / r, which the pilot calls noise."""
    excess = pilot.step_from_mode(0.0)["tau_sq"] - np.mean(1 / (counts + 1))
    guess, prior = 1 / max(excess, 1 / (counts.mean() + 5)), resolved.priors["dispersion"]
    if prior is not None and allows("dispersion", prior, guess):
        resolved.guess["dispersion"] = guess


def _exposure(target: Target) -> Array:
    return getattr(target.likelihood, "trials", getattr(target.likelihood, "offset", None))


def _field(kernel: Kernel, resolved: Resolved, latent: bool) -> Field:
    kernel = jax.tree.map(float, kernel._with(resolved.guess | {"sigma_sq": 1.0}))
    names = list(kernel._parameters())[1:]
    priors = {name: resolved.priors[name] for name in names if resolved.priors[name] is not None}
    if not latent:
        kernel, priors = Noisy.around(kernel), priors | {"noise_ratio": None}
    return Field(None, kernel, priors, resolved.priors["sigma_sq"], None)


def _for_pilot(priors: dict[str, Any], guess: dict[str, float], variance: float) -> Resolved:
    """The pilot takes every response as Gaussian, with noise of its own."""
    noise = resolve(Priors(), {"tau_sq": variance_defaults(variance or 1.0)["tau_sq"]}, "")
    priors = {
        name: prior for name, prior in (noise.priors | priors).items() if name != "dispersion"
    }
    if "noise_ratio" in guess:
        priors["tau_sq"] = None
    return Resolved(priors, {name: (noise.guess | guess)[name] for name in priors})
