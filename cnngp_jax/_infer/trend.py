"""A trend from least squares, with its residuals kriged. See docs/method.md.

The method fits the residuals about a free level. Each draw then gets coefficients from the
sampling distribution of least squares under that draw's covariance, and w gives way to them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cnngp_jax._infer.assembly import stack
from cnngp_jax._infer.chain import Moments
from cnngp_jax._infer.dependence import Dependence
from cnngp_jax._infer.methods import method_named
from cnngp_jax._infer.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._infer.record import Chosen, FitRecord
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.parameters import kind_of
from cnngp_jax._model.specification import Specification
from cnngp_jax._runtime.types import Bools, Floats

_MANY_SITES = 20_000


def fit_part(
    spec: Specification, chains: Chains, rule: StoppingRule, checkpoint: Checkpoint
) -> FitRecord:
    method, observations = method_named(spec.method), spec.observations
    if observations.model.trend is None:
        return method.fit(spec, chains, rule, checkpoint)
    record = method.fit(
        spec._replace(observations=_residuals(observations)), chains, rule, checkpoint
    )
    return _with_trend(record, observations, chains.seed)


def extend_part(record: FitRecord, rule: StoppingRule) -> FitRecord:
    method, observations, run = (
        method_named(record.method),
        record.observations,
        record.continuation.run,
    )
    if observations.model.trend is None or not run.chains:
        return method.extend(record, rule)
    residuals = _residuals(observations)
    basis = stack(residuals, record.geometries[0]._row_slots).basis
    beta = np.asarray(basis.to_user(run.between(run.warmup).draws.beta))
    return _with_trend(method.extend(_moved(record, residuals, beta), rule), observations, 0)


def least_squares_trend(observations: Observations) -> tuple[Floats, Floats]:
    """The coefficients, and the contrasts whose products with the response they are."""
    y, matrix, known = observations.sample(0)
    basis, triangle = np.linalg.qr(matrix)
    contrasts = basis @ np.linalg.inv(triangle).T
    return contrasts.T @ (y - known.offset), contrasts


def _residuals(observations: Observations) -> Observations:
    """The level stays free, or the covariance would not allow for its having been estimated."""
    matrix, known = observations.matrix, observations.known
    varying = [each.column for each in observations.fields if each.column is not None]
    return replace(
        observations,
        design=replace(observations.design, names=["Intercept", *observations.model.varying]),
        matrix=np.column_stack([np.ones(len(matrix)), matrix[:, varying]]),
        known=known._replace(offset=known.offset + matrix @ least_squares_trend(observations)[0]),
    )


def _with_trend(record: FitRecord, observations: Observations, seed: int) -> FitRecord:
    (estimate, contrasts), posterior = least_squares_trend(observations), record.posterior
    chains, (n_chains, count) = record.continuation.run.chains, posterior.beta.shape[:2]
    rng = np.random.default_rng([1, *(np.asarray(chains[0].seed).tolist() if chains else [seed])])
    errors = rng.standard_normal((count, n_chains, len(estimate), 1)).swapaxes(0, 1)
    bins = list(_bins(record))
    for own, dependence in bins:
        parts = dependence.covariance_of(contrasts).items()
        covariance = sum(posterior.parameters[name][own, None, None] * part for name, part in parts)
        errors[own] = np.linalg.cholesky(covariance) @ errors[own]
    errors -= errors.mean(axis=(0, 1)) * (count > 1)
    return _moved(record, observations, estimate + errors[..., 0], bins)


def _bins(record: FitRecord) -> Iterator[tuple[Bools, Dependence]]:
    """Draws whose decays are alike, and the dependence at one in their midst."""
    posterior = record.posterior
    decays = [values for name, values in posterior.parameters.items() if "phi" in kind_of(name)]
    features = np.log(np.stack(decays, axis=-1)).reshape(-1, len(decays))
    features -= features.mean(axis=0)
    position = (features @ np.linalg.eigh(features.T @ features)[1][:, -1]).round(9)
    position = position.reshape(posterior.beta.shape[:2])
    count, kept = 8 if len(record.observations.matrix) <= _MANY_SITES else 2, posterior.choose(1024)
    known = position[kept.chain, posterior.kept_draws[kept.kept]]
    middles = np.quantile(known, (np.arange(count) + 0.5) / count, method="nearest")
    middles, numbers = np.unique(middles), np.arange(len(known))
    nearest = np.abs(position[..., None] - middles).argmin(axis=-1)
    for number, middle in enumerate(middles):
        one = numbers[known == middle][:1]
        yield nearest == number, Dependence(record, Chosen(kept.chain[one], kept.kept[one]))


def _moved(
    record: FitRecord,
    observations: Observations,
    beta: Floats,
    bins: list[tuple[Bools, Dependence]] | None = None,
) -> FitRecord:
    """The same fit under another trend. Given the trend w is normal, with a mean linear in it."""
    old, posterior = record.observations, record.posterior
    if not posterior.w:
        return replace(record, observations=observations, posterior=replace(posterior, beta=beta))
    offset = old.known.offset - observations.known.offset
    old_mean, new_mean = posterior.beta.mean(axis=(0, 1)), beta.mean(axis=(0, 1))
    mean_fall = offset + old.matrix @ old_mean - observations.matrix @ new_mean
    columns = np.column_stack([mean_fall, old.matrix, observations.matrix])
    falls = np.dstack([np.ones(beta.shape[:2]), posterior.beta - old_mean, new_mean - beta])
    count, kept = len(posterior.w), [*posterior.w, *posterior.effects]
    moments = [*posterior.w_moments, *posterior.effect_moments]
    bins = bins or list(_bins(record))
    places = [*range(count), *(count + k for k in bins[0][1].components)]
    spreads = {k: _variance(kept[k]) for k in places}
    kept = [each.copy() if k in places else each for k, each in enumerate(kept)]
    for own, dependence in bins:
        for k, smoothed in zip(places, dependence.smoothed(columns), strict=True):
            for chain, place in np.argwhere(own[:, posterior.kept_draws]):
                kept[k][chain, place] += smoothed @ falls[chain, posterior.kept_draws[place]]
            mean = moments[k].mean + smoothed @ falls[own].sum(axis=0) / own.size
            moments[k] = moments[k]._replace(mean=mean)
    for k in places:
        moments[k] = Moments(moments[k].mean, moments[k].variance * _variance(kept[k]) / spreads[k])
    posterior = replace(
        posterior,
        beta=beta,
        w=tuple(kept[:count]),
        w_moments=tuple(moments[:count]),
        effects=tuple(kept[count:]),
        effect_moments=tuple(moments[count:]),
    )
    return replace(record, observations=observations, posterior=posterior)


def _variance(kept: Floats) -> Floats:
    return kept.var(axis=(0, 1)) + np.finfo(np.float32).tiny
