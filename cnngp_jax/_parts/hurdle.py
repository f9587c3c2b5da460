"""A hurdle: one model of the values above zero, and a binomial one of whether a value is.

The likelihood is a product of the two, so they are independent, also given the data. The zeros are
set apart before any transform. `effort.py` ties them where there is an offset.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import column, first_rows, has_column, numbers
from cnngp_jax._data.columns.column_types import ColumnType
from cnngp_jax._data.formulas.parsing import Side, right_side, split_terms
from cnngp_jax._evaluate.check_table import check_of_zeros, check_table
from cnngp_jax._evaluate.leave_out import LeaveOut
from cnngp_jax._evaluate.residual_checks import check_of_shape
from cnngp_jax._infer.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._infer.record import FitRecord
from cnngp_jax._infer.trend import extend_part, fit_part
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.families.links import own_scale
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.priors import Priors
from cnngp_jax._model.specification import COLLAPSED
from cnngp_jax._options import ModelOptions, PredictOptions
from cnngp_jax._parts.effort import Effort, OfEffort, log_unit, with_effort
from cnngp_jax._parts.hurdle_law import OfHurdle
from cnngp_jax._parts.single import Single
from cnngp_jax._parts.specifying import Specified, model_of, priors_of, specify
from cnngp_jax._predict.predicting import OF_RESPONSE, Estimand, targets
from cnngp_jax._predict.predictive import OfPredictor, Predictive
from cnngp_jax._predict.stream import Settings
from cnngp_jax._runtime.types import Floats, require_choice

# Appended to the names of the parameters of presence.
PRESENCE = "[presence]"
# Between the seeds of the parts, so that they share no random numbers.
_PART_SEEDS = 2**40
_SHARED = (
    "weights",
    "factors",
    "data",
    "coords",
    "lonlat",
    "crs",
    "kernel",
    "anisotropy",
    "neighbors",
    "clustering",
    "time",
)


def fitted_kind(hurdle: bool | str) -> type[Single]:
    return Hurdle if hurdle else Single


@dataclass(frozen=True, eq=False)
class Hurdle(Single):
    subjects: ClassVar = {"": "the amount", PRESENCE: "presence"}
    curves: ClassVar = {"": "{}, where above zero", PRESENCE: "chance that {} is above zero"}
    remark, further_targets = ", with a hurdle for the zeros", ("presence", "positive")

    @classmethod
    def specify(cls, options: ModelOptions, declared: Mapping[str, ColumnType]) -> list[Specified]:
        model, (positive, presence) = model_of(options), _split_priors(priors_of(options))
        if options.method in COLLAPSED:
            raise ValueError(
                f"method={options.method!r} with a hurdle is not supported, because presence is "
                "binomial, and its w cannot be integrated out; use 'latent'."
            )
        names = [_column_of(side, model.family) for side in split_terms(model.sides[0])]
        table = options.data.copy(deep=False)
        for name in names:
            table[column(table, name).name] = _above_zero(table, name)
        first = replace(options, data=table, priors=positive, method=options.method or "latent")
        left = " + ".join(f"I(`{name}` > 0)" for name in names)
        shared = {name: getattr(options, name) for name in _SHARED}
        positive_part = specify(first, declared)
        if options.offset and (unit := log_unit(positive_part.spec.observations)):
            named = f"`{options.offset}`" if has_column(table, options.offset) else options.offset
            effort = options.offset if unit == 1 else f"{unit} * ({named})"
            shared |= {"offset": effort, "link": "cloglog"}
        second = ModelOptions(
            f"{left} ~ {right_side(model.formulas[-1])}",
            **shared,
            family="binomial",
            priors=presence,
            method=first.method,
        )
        return [positive_part, specify(second, declared)]

    @classmethod
    def require_described(cls, observations: Observations) -> None:
        """The zeros have a model of their own, but an effort needs a law that multiplies."""
        if (offset := observations.model.offset) and "log" in offset and not log_unit(observations):
            raise ValueError(
                f"The offset {offset} is a logarithm, but the response is modelled by none. Give "
                "family='gamma' or a family of counts, or take the log of the response."
            )

    @classmethod
    def fit(
        cls,
        parts: Sequence[Specified],
        chains: Chains,
        rule: StoppingRule,
        checkpoints: Sequence[Checkpoint],
    ) -> Self:
        (positive, _), (presence, _) = parts
        of_presence = chains._replace(seed=chains.seed + _PART_SEEDS)
        if presence.observations.model.offset:
            second = fit_part(presence, of_presence, rule, checkpoints[1])
            positive = positive._replace(observations=with_effort(positive.observations, second))
            first = fit_part(positive, chains, _as_long(rule, second), checkpoints[0])
        else:
            first = fit_part(positive, chains, rule, checkpoints[0])
            second = fit_part(presence, of_presence, _as_long(rule, first), checkpoints[1])
        return cls(_levelled(rule, first, second))

    def extend(self, rule: StoppingRule) -> Self:
        first = extend_part(self.first, rule)
        second = extend_part(self.parts[PRESENCE], _as_long(rule, first))
        return replace(self, parts=_levelled(rule, first, second))

    def predictive(
        self, options: PredictOptions, table: pd.DataFrame, settings: Settings
    ) -> Predictive:
        target, observations, record = options.target, self.first.observations, self.parts[PRESENCE]
        require_choice("target", target, (*targets(observations), *self.further_targets))
        number = observations.response_number(options.response)

        def presence(settings: Settings) -> OfPredictor:
            own = "y" if target == "y" else "signal"
            estimand = Estimand(
                own, number, "the chance of presence", record.observations.model.family
            )
            settings = settings._replace(seed=settings.seed + _PART_SEEDS)
            return OfPredictor(
                record, estimand, table, settings, *self._reading(PRESENCE, estimand, options)
            )

        def positive(settings: Settings) -> OfPredictor:
            own = replace(
                options, target="signal" if target == "signal" else "y", back_transform=True
            )
            reading = self._reading("", estimand := self._estimand(own), options)
            return OfPredictor(self.first, estimand, table, settings, *reading)

        laws = presence, positive, self.all_rows, len(table), settings
        if record.observations.model.offset and target in (*OF_RESPONSE, "positive"):
            effort = Effort.of(observations, record.observations, number)
            return OfEffort(effort, target == "positive", *laws)
        if target in self.further_targets:
            return (presence if target == "presence" else positive)(settings)
        if target in OF_RESPONSE:
            return OfHurdle(*laws)
        return super().predictive(options, table, settings)

    def check(self) -> pd.DataFrame:
        remedy, checks = "Give presence other covariates, with hurdle='~ ...'.", []
        for rows, suffix in zip(
            self.left_out[PRESENCE], self.first.observations.suffixes, strict=True
        ):
            zeros, shape = check_of_zeros(rows, remedy), check_of_shape(rows, self.all_rows)
            checks += [zeros._replace(name=zeros.name + suffix)]
            checks += [shape._replace(name=shape.name + suffix + PRESENCE)]
        return check_table(self, self.left_out[""], checks)

    def every_row(self, response: int, label: str = "") -> LeaveOut:
        """A zero lies anywhere within its chance, and any other value above that."""
        positive, rows = super().every_row(response), super().every_row(response, PRESENCE)
        if (present := rows.observed > 0).sum() != len(positive.rows):
            raise ValueError("This fit's two parts have other rows. Fit it again for residuals.")
        observed, pit = rows.observed.copy(), rows.pit.copy()
        zero, observed[present] = rows.chance_of_zero[present], positive.observed
        pit[present] = zero + (1 - zero) * positive.pit
        return rows._replace(observed=observed, pit=pit)

    def observed(self) -> Floats:
        """On each column's own scale, with its zeros."""
        positive = (self.values_of(g)[1:] for g in range(len(self.all_rows.suffixes)))
        return self.by_row(np.concatenate(list(positive)), 0 * self.all_rows.observed_values().y)

    def by_row(self, *of_parts: Floats) -> Floats:
        (positive, total), present = map(np.array, of_parts), self.all_rows.observed_values().y > 0
        if present.sum() != len(positive):  # A saved fit may have left a row out of one part alone.
            return np.r_[positive, total]
        total[present] += positive
        return total

    @classmethod
    def truth(cls, first: Observations, table: pd.DataFrame, response: int) -> Floats:
        return numbers(table, cls.scale(first, response), strict=True)

    @classmethod
    def scale(cls, first: Observations, response: int) -> str:
        return first.own_law(response)[0]

    def values_of(self, response: int) -> Floats:
        law = self.first.observations.own_law(response)[1]
        return np.r_[0, law.reported(super().values_of(response))]


def _as_long(rule: StoppingRule, done: FitRecord) -> StoppingRule:
    return rule._replace(draws=done.continuation.run.draws or rule.draws)


def _levelled(rule: StoppingRule, *records: FitRecord) -> dict[str, FitRecord]:
    """The shorter chains go on to the length of the longer."""
    most = max(each.continuation.run.draws for each in records)
    rule = rule._replace(draws=most, min_ess=None)
    level = (
        each if each.continuation.run.draws == most else extend_part(each, rule) for each in records
    )
    return dict(zip(Hurdle.subjects, level, strict=True))


def _split_priors(given: Priors) -> tuple[Priors, Priors]:
    """For the values above zero, and for presence. Only those of the kernel's shape serve both."""
    marked = {name: prior for name, prior in given.by_name.items() if name.endswith(PRESENCE)}
    others = {name: prior for name, prior in given.by_name.items() if name not in marked}
    own = {name.removesuffix(PRESENCE): prior for name, prior in marked.items()}
    return replace(given, by_name=others), Priors(phi=given.phi, nu=given.nu, by_name=own)


def _column_of(left: Side, family: Likelihood) -> str:
    """The one whose zeros they are. Its transform, if any, must be one that can be undone."""
    name, transform = own_scale(left)
    if transform:
        family.back_transformed(transform)
    if left.columns != [name]:
        raise ValueError(f"With a hurdle, the response must be of one column, not {name}.")
    return name


def _above_zero(table: pd.DataFrame, name: str) -> Floats:
    """The column, with gaps for its zeros."""
    values = numbers(table, name, strict=True)
    if (values < 0).any():
        raise ValueError(
            f"With a hurdle {name!r} must be zero or above, unlike in "
            f"{first_rows(table.index, values < 0)}."
        )
    if not (values == 0).any():
        raise ValueError(f"{name!r} has no zeros, so there is no hurdle to model. Leave it out.")
    if not (values > 0).any():
        raise ValueError(f"{name!r} is zero in every row, so there is nothing to model.")
    return np.where(values == 0, np.nan, values)
