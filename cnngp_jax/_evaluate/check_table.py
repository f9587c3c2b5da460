"""`Fit.check`: each check, its figure, and the argument that mends what it finds."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cnngp_jax._evaluate.checks import (
    CHAIN_REMEDY,
    ERRORS,
    MAX_DIVERGENCE,
    MAX_ERROR,
    MAX_R_HAT,
    MIN_ESS,
    Check,
    clustering_remedy,
    sampled_summary,
)
from cnngp_jax._evaluate.leave_out import LeaveOut
from cnngp_jax._evaluate.residual_checks import more_noise, residual_checks
from cnngp_jax._infer.record import Fitted
from cnngp_jax._model.families.marginals import ALPHA
from cnngp_jax._model.model import Model
from cnngp_jax._model.observations import Observations
from cnngp_jax._runtime.types import Floats

_COVERAGE_GAP, _ZEROS_GAP, _MEAN_GAP, _NEGATIVE_SHARE = 0.035, 0.03, 0.05, 0.01


def check_table(
    fitted: Fitted, left_out: Sequence[LeaveOut], further: Iterable[Check] = ()
) -> pd.DataFrame:
    checks, observations = [*_of_draws(fitted)], fitted.first.observations
    for suffix, rows in zip(observations.suffixes, left_out, strict=True):
        own = [*_of_coverage(rows, observations), *residual_checks(rows, observations)]
        if (
            rows.observed.min() >= 0
            and not rows.side.any()
            and (rows.undone or not rows.transformed)
        ):
            own += _of_amounts(rows, observations.model)
        checks += [each._replace(name=each.name + suffix) for each in own]
    checks += further
    table = pd.DataFrame(checks).set_index("name").rename_axis(None).astype({"passed": bool})
    return table.assign(remedy=table["remedy"].mask(table["passed"], ""))


def _of_draws(fitted: Fitted) -> Iterator[Check]:
    summary, record = sampled_summary(fitted), fitted.first
    if record.posterior.statistics:
        ess, r_hat = summary[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0), summary["r_hat"].max()
        finding = f"The slowest parameter, {ess.idxmin()}, has {ess.min():.0f} effective draws."
        remedy = f"Extend the fit with min_ess={2 * MIN_ESS}."
        yield Check("effective draws", ess.min(), ess.min() >= MIN_ESS, finding, remedy)
        finding, remedy = (
            f"The largest R-hat is {r_hat:.3f}.",
            "Fit again with a longer warmup and more draws.",
        )
        yield Check("agreement of chains", r_hat, r_hat <= MAX_R_HAT, finding, remedy)
    if errors := [part.error for part in fitted.parts.values() if part.error is not None]:
        finding = f"The posterior departs from a normal one by about {max(errors):.2f} sds."
        yield Check("approximation", max(errors), max(errors) <= MAX_ERROR, finding, CHAIN_REMEDY)
    divergence = max(max(part.divergences) for part in fitted.parts.values())
    finding = f"It moves the model {divergence:.2g} nats from the exact NNGP."
    remedy = clustering_remedy(record.geometries[0].clustering)
    yield Check("clustering", divergence, divergence <= MAX_DIVERGENCE, finding, remedy)


def _of_coverage(rows: LeaveOut, observations: Observations) -> Iterator[Check]:
    """The figure is that of the fifth which is farthest from 95%."""
    model, inside = observations.model, np.abs(rows.errors) <= ndtri(1 - ALPHA / 2)
    if len(inside) < 5 or model.family.support.bounded:
        return
    remedies = _coverage_remedies(
        observations, zeros=float(np.mean(rows.observed == 0)) > _ZEROS_GAP
    )
    orders = {"roughness": (rows.roughness, "smoothest"), "fitted value": (rows.mean, "lowest")}
    for (name, (values, first)), remedy in zip(orders.items(), remedies, strict=True):
        fifths = np.array_split(inside[np.argsort(values, kind="stable")], 5)
        shares = np.array([np.mean(each) for each in fifths])
        worst = shares[np.abs(shares - (1 - ALPHA)).argmax()]
        error = np.sqrt(ALPHA * (1 - ALPHA) / len(fifths[0]))
        finding = (
            f"By fifths, from the {first}, 95% intervals cover "
            f"{', '.join(f'{share:.0%}' for share in shares)} of left-out values."
        )
        passed = abs(worst - (1 - ALPHA)) <= max(_COVERAGE_GAP, ERRORS * error)
        yield Check(f"coverage by {name}", worst, passed, finding, remedy)


def _coverage_remedies(observations: Observations, zeros: bool) -> tuple[str, str]:
    """For uneven coverage by roughness, and by fitted value. None is what the fit has already."""
    model, names = observations.model, list(observations.design.ranges)[:3]
    last = "Try another family, such as family='student_t', or a transform of the response."
    if model.family.noise_parameter is None:
        return (more_noise(model.family),) * 2
    local = (
        last
        if model.nonstationary
        else "Let the variance change over space, with nonstationary=True."
    )
    noise = f"Let the noise follow the covariates, with noise='~ {' + '.join(names)}'."
    places = {name.casefold() for name in observations.space.coords}
    noise = local if model.noise or {name.casefold() for name in names} <= places else noise
    apart = "Set the zeros apart, with hurdle=True. " * (zeros and model.family.additive)
    return apart + local, apart + noise


def _of_amounts(rows: LeaveOut, model: Model) -> Iterator[Check]:
    """For a response that is never negative."""
    has_zeros = 0 in rows.observed
    if has_zeros and not model.family.support.bounded:
        yield check_of_zeros(rows, "Set the zeros apart, with hurdle=True.")
    if model.family.additive:
        share = float(np.mean(rows.mean < 0))
        finding = f"{share:.1%} of the predicted means are negative, and no value is."
        remedy = "Model the log or the root of the response, or use family='gamma'"
        remedy += ", with hurdle=True for the zeros." if has_zeros else "."
        yield Check("negative predictions", share, share <= _NEGATIVE_SHARE, finding, remedy)
    if rows.undone:
        ratio = float(rows.mean.mean() / rows.observed.mean())
        error = _error_of_mean(rows.mean - rows.observed) / rows.observed.mean()
        finding = f"The mean of the predictions is {ratio:.2f} times the observed one."
        remedy = "Totals will be off as much. Use family='gamma', which models the mean itself"
        remedy += ", or another transform; and hurdle=True for the zeros." if has_zeros else "."
        passed = abs(ratio - 1) <= max(_MEAN_GAP, ERRORS * error)
        yield Check("back-transformed mean", ratio, passed, finding, remedy)


def check_of_zeros(rows: LeaveOut, remedy: str) -> Check:
    zeros, expected = rows.observed == 0, float(rows.chance_of_zero.mean())
    gap, error = zeros.mean() - expected, _error_of_mean(zeros - rows.chance_of_zero)
    finding = f"{zeros.mean():.1%} of the values are zero, and the model expects {expected:.1%}."
    return Check(
        "share of zeros", gap, abs(gap) <= max(_ZEROS_GAP, ERRORS * error), finding, remedy
    )


def _error_of_mean(values: Floats) -> float:
    return float(values.std() / np.sqrt(len(values)))
