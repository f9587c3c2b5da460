"""From the user's priors and the data to a prior for every parameter."""

from itertools import groupby, pairwise
from typing import NamedTuple

import jax
import numpy as np

from cnngp_jax._families.base import DefaultPrior
from cnngp_jax._fitting.binary_prior import BinaryVariance
from cnngp_jax._fitting.component_priors import intercepts_priors, variance_priors
from cnngp_jax._fitting.default_priors import kernel_defaults, time_decay_default, variance_default
from cnngp_jax._fitting.methods.base import Method
from cnngp_jax._fitting.priors import (
    Priors,
    ProcessPriors,
    kind,
    normal_prior,
    require_used,
    resolve,
)
from cnngp_jax._fitting.specification import Specification
from cnngp_jax._inputs.observations import SPACE_TIME
from cnngp_jax._kernels.base import Kernel, is_angle
from cnngp_jax._kernels.distinctness import Distinctness
from cnngp_jax._sampling.components.intercepts import InterceptsPrior
from cnngp_jax._sampling.covariance import Covariance, decays_of
from cnngp_jax._sampling.target import ModelPriors
from cnngp_jax._types import Floats, notice


class BetaPrior(NamedTuple):
    mean: Floats
    precision: Floats
    runaway: Floats | None = None


class ResolvedPriors(NamedTuple):
    by_process: list[ProcessPriors]  # each with its response's family parameters too
    family_names: list[str]
    beta: BetaPrior
    intercepts: list[InterceptsPrior]
    distinctness: list[Distinctness | None]  # by process

    def for_sampler(self, spec: Specification, method: Method) -> ModelPriors:
        responses = self.by_process[: spec.observations.responses.shape[1]]
        scales = np.sqrt([each.guess["sigma_sq"] for each in responses])
        processes = zip(spec.kernels, self.by_process, self.distinctness, strict=True)
        return ModelPriors(
            tuple(method.covariance(_covariance(spec, *each)) for each in processes),
            tuple({name: each.priors[name] for name in self.family_names} for each in responses),
            self.beta.mean,
            self.beta.precision,
            (scales / (2.5 * scales[:, None])) ** 2,
            self.beta.runaway,
            (*self.intercepts, *variance_priors(spec.observations, self.by_process[0])),
        )

    def fixed(self, spec: Specification, method: Method) -> list[str]:
        """The names, as in the summary, of the parameters that are not sampled."""
        return [
            name + label
            for each, label in zip(self.by_process, spec.observations.labels, strict=True)
            for name, prior in each.priors.items()
            if name != "noise_ratio" and (prior is None or method.holds(name))
        ] + [each.name for each in self.intercepts if each.variance_prior is None]


def resolve_priors(spec: Specification, method: Method) -> ResolvedPriors:
    observations, family = spec.observations, spec.observations.model.family
    old, count = observations.first_release, observations.responses.shape[1]
    variances = [family.typical_variance(plain) for plain in observations.plain_regressions]
    variances += [
        variances[0] / float(np.mean(observations.matrix[:, j] ** 2)) / 2
        for j in observations.varying_columns
    ]
    shared = kernel_defaults(spec.kernel, observations.sites, spec.sample_nu)
    shared |= method.default_priors(spec.priors)
    own = [family.default_priors(observations.sample(g).y, variances[g], old) for g in range(count)]
    resolved = []
    for k, (label, variance) in enumerate(zip(observations.labels, variances, strict=False)):
        defaults = {"sigma_sq": variance_default(variance, old)} | (own[k] if k < count else {})
        resolved.append(resolve(spec.priors, defaults | shared, label))
    if observations.timeline:
        resolved.append(resolve(spec.priors, _time_defaults(spec, variances[0]), SPACE_TIME))
    pairs = zip(resolved, observations.labels, strict=True)
    intercepts = intercepts_priors(observations, spec.priors, variances[0])
    names = {name + label for each, label in pairs for name in each.priors}
    require_used(spec.priors, names | {each.name for each in intercepts})
    return ResolvedPriors(
        resolved, list(own[0]), _beta_prior(spec), intercepts, _distinctness(spec)
    )


def _distinctness(spec: Specification) -> list[Distinctness | None]:
    """A process with any decay that the user has given a prior is left to that."""
    found: list[Distinctness | None] = [None] * len(spec.observations.labels)
    if spec.observations.timeline and spec.priors.phi is None:
        chosen = {name.partition("[")[2] for name in spec.priors.by_name if "phi" in name}
        own = Distinctness.of(spec.observations.visits[0])
        found[0] = None if "" in chosen else own.lasting()
        found[-1] = None if SPACE_TIME[1:] in chosen else own
    return found


def _time_defaults(spec: Specification, variance: float) -> dict[str, DefaultPrior]:
    observations, (visits, _) = spec.observations, spec.observations.visits
    prior, guess = variance_default(variance, False)
    binary = observations.model.family.has_trials
    if binary and observations.exposure.trials.sum() < 2 * len(visits) and spec.priors.beta is None:
        prior = BinaryVariance(np.sqrt(variance), float(observations.matrix.shape[1]))
    return {
        "sigma_sq": DefaultPrior(prior, guess),
        **kernel_defaults(spec.kernel._terms()[0], observations.sites, spec.sample_nu),
        "phi_time": time_decay_default(visits[:, -1]),
    }


def _covariance(
    spec: Specification, form: Kernel, resolved: ProcessPriors, distinctness: Distinctness | None
) -> Covariance:
    kernel = jax.tree.map(float, form._with(resolved.guess | {"sigma_sq": 1.0}))
    names = list(kernel._parameters())[1:]
    priors = {name: resolved.priors[name] for name in names if resolved.priors[name] is not None}
    covariance = Covariance(kernel, priors, resolved.priors["sigma_sq"], {}, (), distinctness)
    if spec.observations.first_release or not decays_are_alike(spec.priors):
        return covariance
    angles = [name for name in priors if is_angle(name) and decays_of(name)[0] in priors]
    turns = {name: resolved.guess[name] for name in angles}
    # Under a narrow prior the parts of a sum have no room to keep apart.
    decays = [name for name in priors if kind(name) == "phi" and np.ptp(covariance.ends(name)) > 2]
    return covariance._replace(turns=turns, gaps=_gaps(decays, resolved.guess))


def decays_are_alike(given: Priors) -> bool:
    """Whether the priors let the decays trade places."""
    return not any("phi" in name or "angle" in name for name in given.by_name)


def _gaps(decays: list[str], guess: dict[str, float]) -> tuple[dict[str, float], ...]:
    """Between the mean log decays of a sum's parts, in the order that their guesses have."""
    parts = [list(own) for _, own in groupby(decays, lambda name: name.partition("phi")[0])]
    parts.sort(key=lambda names: np.mean([np.log(guess[name]) for name in names]))
    return tuple(
        dict.fromkeys(slow, -1 / len(slow)) | dict.fromkeys(fast, 1 / len(fast))
        for slow, fast in pairwise(parts)
    )


def _beta_prior(spec: Specification) -> BetaPrior:
    observations = spec.observations
    names, given = observations.coefficient_names, spec.priors.beta
    separation = (
        None if observations.first_release else observations.plain_regressions[0].separation
    )
    if separation is None or given is not None:
        return BetaPrior(
            *normal_prior(given, names), None if separation is None else separation.steps
        )
    unbounded = np.array(names)[separation.coefficients].tolist()
    notice(
        f"The covariates predict {separation.rows.sum():,} rows perfectly, as when a level has "
        f"only zeros (separation), so the data do not bound {unbounded}. A weak prior holds those "
        "rows near the others. To choose it yourself, give Priors(beta=...)."
    )
    return BetaPrior(separation.mean, separation.precision, separation.steps)
