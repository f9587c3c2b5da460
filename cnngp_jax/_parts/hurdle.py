"""A hurdle: one model of the values above zero, and a binomial one of whether a value is.

The likelihood is a product of the two, so they are independent, also given the data. The zeros are
set apart before any transform.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import column, first_rows, numbers
from cnngp_jax._data.columns.column_types import ColumnType
from cnngp_jax._data.formulas.parsing import Side, right_side, split_terms
from cnngp_jax._evaluate.check_table import check_of_zeros, check_table
from cnngp_jax._evaluate.leave_out import LeaveOut
from cnngp_jax._evaluate.residual_checks import check_of_shape
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.families.links import own_scale
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.priors import Priors
from cnngp_jax._model.specification import COLLAPSED
from cnngp_jax._options import ModelOptions, PredictOptions
from cnngp_jax._parts.hurdle_law import OfHurdle
from cnngp_jax._parts.single import PART_SEEDS, Single
from cnngp_jax._parts.specifying import Specified, model_of, priors_of, specify
from cnngp_jax._predict.predicting import OF_RESPONSE, Estimand, targets
from cnngp_jax._predict.predictive import OfPredictor, Predictive
from cnngp_jax._predict.stream import Settings
from cnngp_jax._runtime.types import Floats, require_choice

# Appended to the names of the parameters of presence.
PRESENCE = "[presence]"
_SHARED = (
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
        second = ModelOptions(
            f"{left} ~ {right_side(model.formulas[-1])}",
            **shared,
            family="binomial",
            priors=presence,
            method=first.method,
        )
        return [specify(first, declared), specify(second, declared)]

    @classmethod
    def require_described(cls, observations: Observations) -> None:
        """The zeros have a model of their own."""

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
            settings = settings._replace(seed=settings.seed + PART_SEEDS)
            return OfPredictor(
                record, estimand, table, settings, *self._reading(PRESENCE, estimand, options)
            )

        def positive(settings: Settings) -> OfPredictor:
            own = replace(
                options, target="signal" if target == "signal" else "y", back_transform=True
            )
            reading = self._reading("", estimand := self._estimand(own), options)
            return OfPredictor(self.first, estimand, table, settings, *reading)

        if target in self.further_targets:
            return (presence if target == "presence" else positive)(settings)
        if target in OF_RESPONSE:
            return OfHurdle(presence, positive, self.all_rows, len(table), settings)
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
