"""Checks that serve every family, since its quantile residuals should be standard normal."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri, pdtrc

from cnngp_jax._evaluate.checks import ERRORS, Check
from cnngp_jax._evaluate.leave_out import LeaveOut
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.observations import Observations
from cnngp_jax._runtime.types import Floats

_FEWEST_ROWS = 25
# Gaps that matter: in the residuals' sd, where 95% intervals cover 91.5%; and in a fifth's mean.
_SPREAD_GAP, _MEAN_GAP = 0.14, 0.2
# A residual is extreme once in 500 times, and five times as often matters.
_EXTREME, _MOST_EXTREME = 0.002, 0.01
# A pile holds this share of the rows, and so many times as many as any of the values beside it.
_PILE, _TOWERS = 0.05, 4
_NOISIER = {"binomial": "beta_binomial", "poisson": "negative_binomial"}
_OTHER = "Try another family, or a transform of the response."


def residual_checks(rows: LeaveOut, observations: Observations) -> Iterator[Check]:
    if len(rows.observed) < _FEWEST_ROWS:
        return
    family = observations.model.family
    yield _of_dispersion(rows.errors, family)
    yield _of_tails(rows.errors, family)
    yield check_of_shape(rows, observations)
    if not family.support.bounded and (measured := rows.observed[rows.side == 0]).size:
        yield _of_limits(measured, family)


def _of_dispersion(errors: Floats, family: Likelihood) -> Check:
    sd = float(np.sqrt(np.mean(errors**2)))
    passed = abs(sd - 1) <= max(_SPREAD_GAP, ERRORS / np.sqrt(2 * len(errors)))
    finding = f"The residuals spread {sd:.2f} times as widely as the model expects."
    return Check("dispersion", sd, passed, finding, more_noise(family) if sd > 1 else _OTHER)


def _of_tails(errors: Floats, family: Likelihood) -> Check:
    """Beside the bulk of the residuals, since extremes inflate the fitted noise."""
    bulk = np.quantile(np.abs(errors), 0.8) / ndtri(0.9)
    count = int(np.sum(np.abs(errors) > -ndtri(_EXTREME / 2) * bulk))
    share, chance = count / len(errors), pdtrc(count - 1, _EXTREME * len(errors))
    passed = share <= _MOST_EXTREME or chance > 2 * ndtr(-ERRORS)
    finding = f"{share:.1%} of the values are so extreme that the model expects {_EXTREME:.1%}."
    return Check("tails", share, passed, finding, f"Look for mistaken values. {more_noise(family)}")


def check_of_shape(rows: LeaveOut, observations: Observations) -> Check:
    """The residuals' mean in each fifth of the rows, along each covariate and the fitted value."""
    columns = zip(observations.design.names, observations.matrix[rows.rows].T, strict=True)
    along = {name: values for name, values in columns if len(np.unique(values)) >= 5}
    gaps = {
        name: max((each.mean() for each in _fifths(rows.errors, values) if each.size), key=abs)
        for name, values in (along | {"the fitted value": rows.mean}).items()
    }
    name, gap = max(gaps.items(), key=lambda pair: abs(pair[1]))
    # Each of the many fifths could stray by chance.
    limit = -ndtri(ndtr(-ERRORS) / len(gaps)) / np.sqrt(len(rows.rows) / 5)
    finding = f"In one fifth of the rows by {name}, the residuals average {gap:+.2f} sds."
    remedy = f"Let the effect of {name} bend, with s(...)." if name in along else _OTHER
    return Check("shape", gap, abs(gap) <= max(_MEAN_GAP, limit), finding, remedy)


def _fifths(errors: Floats, values: Floats) -> list[Floats]:
    return np.array_split(errors[np.argsort(values, kind="stable")], 5)


def _of_limits(observed: Floats, family: Likelihood) -> Check:
    """Rounded values are equal all along the scale. Zeros have a check of their own."""
    values, counts = np.unique(observed, return_counts=True)
    ends = [(counts[-1], values[-1], counts[-4:-1])]
    if not family.support.whole and abs(values[0]) > 1e-12:
        ends.append((counts[0], values[0], counts[1:4]))
    piles = [
        (count, value) for count, value, beside in ends if count > _TOWERS * beside.max(initial=1)
    ]
    count, value = max(piles, default=(0, 0))
    share = count / len(observed)
    finding = f"{share:.0%} of the values equal {value:.4g}, and none lies beyond it."
    remedy = (
        "Values at a limit of detection are no measurements. Mark them with below or above, "
        "or write them as <0.01."
    )
    finding = finding if count else "No values pile up at either end."
    return Check("pile at a limit", share, share <= _PILE, finding, remedy)


def more_noise(family: Likelihood) -> str:
    if family.name in _NOISIER:
        return f"Use family={_NOISIER[family.name]!r}, whose noise can be larger."
    return "Try family='student_t', or a transform of the response." if family.quadratic else _OTHER
