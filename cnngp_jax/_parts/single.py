"""`Single`: a call that fits one model. `Hurdle` overrides what differs where it fits two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import pandas as pd

from cnngp_jax._data.columns.column_types import ColumnType
from cnngp_jax._evaluate.check_table import check_table
from cnngp_jax._evaluate.leave_out import LeaveOut, leave_out
from cnngp_jax._infer.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._infer.record import Fitted
from cnngp_jax._infer.trend import extend_part, fit_part
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.zeros import require_no_pile_of_zeros
from cnngp_jax._options import ModelOptions, PredictOptions
from cnngp_jax._parts.specifying import Specified, specify
from cnngp_jax._predict.calibration import Calibration
from cnngp_jax._predict.predicting import OF_RESPONSE, Estimand
from cnngp_jax._predict.predictive import OfLocalSd, OfPredictor, Predictive
from cnngp_jax._predict.richness import RICHNESS
from cnngp_jax._predict.stream import Settings
from cnngp_jax._runtime.types import Floats, require_count


@dataclass(frozen=True, eq=False)
class Single(Fitted):
    # By the label of each part: what its pattern is in, and what its curves show of a response.
    subjects: ClassVar[dict[str, str]] = {"": ""}
    curves: ClassVar[dict[str, str]] = {"": "{}"}
    remark: ClassVar[str] = ""  # after the formula, in a title
    further_targets: ClassVar[tuple[str, ...]] = ()

    @cached_property
    def _calibrations(self) -> dict[tuple[str, int], Calibration]:
        return {}

    def calibration(self, label: str, response: int) -> Calibration:
        if (label, response) not in self._calibrations:
            self._calibrations[label, response] = Calibration.of(self.parts[label], response)
        return self._calibrations[label, response]

    @classmethod
    def specify(cls, options: ModelOptions, declared: Mapping[str, ColumnType]) -> list[Specified]:
        return [specify(options, declared)]

    @classmethod
    def require_described(cls, observations: Observations) -> None:
        """Stop where the default family, which the user did not choose, cannot be right."""
        require_no_pile_of_zeros(observations)

    @classmethod
    def fit(
        cls,
        parts: Sequence[Specified],
        chains: Chains,
        rule: StoppingRule,
        checkpoints: Sequence[Checkpoint],
    ) -> Self:
        return cls({"": fit_part(parts[0].spec, chains, rule, checkpoints[0])})

    def extend(self, rule: StoppingRule) -> Self:
        return replace(self, parts={"": extend_part(self.first, rule)})

    def predictive(
        self, options: PredictOptions, table: pd.DataFrame, settings: Settings
    ) -> Predictive:
        observations, estimand = self.first.observations, self._estimand(options)
        kind = OfLocalSd if estimand.is_local_sd(observations) else OfPredictor
        return kind(self.first, estimand, table, settings, *self._reading("", estimand, options))

    def _reading(
        self, label: str, estimand: Estimand, options: PredictOptions
    ) -> tuple[str, Observations, Calibration]:
        """How a part takes new rows. Its parameters, such as w, are shown as they were fitted."""
        wanted = options.calibrate and estimand.target in OF_RESPONSE
        calibration = self.calibration(label, estimand.response) if wanted else Calibration()
        return options.unseen, self.all_rows, calibration

    def _estimand(self, options: PredictOptions) -> Estimand:
        estimand = Estimand.of(
            self.first.observations, options.target, options.response, options.back_transform
        )
        if options.trials is None:
            return estimand
        if not estimand.family.has_trials:
            raise ValueError("trials applies only to a binomial response.")
        return estimand._replace(trials=require_count("trials", options.trials, 1))

    def needs_covariates(self, target: str) -> bool:
        return target in (*OF_RESPONSE, RICHNESS, *self.further_targets)

    def countable(self, response: str | None) -> list[str]:
        """The responses that richness counts."""
        support, names = self.all_rows.model.family.support, list(self.first.observations.responses)
        if len(names) < 2 or response is not None or not (support.whole or support.atom):
            raise ValueError(
                "Richness counts all of several responses that can be zero. Leave response out, "
                "and fit them with a hurdle or with a family that has zeros."
            )
        return names

    def check(self) -> pd.DataFrame:
        return check_table(self, self.left_out[""])

    @cached_property
    def left_out(self) -> dict[str, list[LeaveOut]]:
        """By part and response, at a sample of the rows."""
        count = len(self.all_rows.suffixes)
        return {
            label: leave_out(part, [self.calibration(label, g) for g in range(count)])
            for label, part in self.parts.items()
        }

    def every_row(self, response: int, label: str = "") -> LeaveOut:
        plain = [Calibration()] * len(self.all_rows.suffixes)
        return leave_out(self.parts[label], plain, every=True)[response]

    @classmethod
    def truth(cls, first: Observations, table: pd.DataFrame, response: int) -> Floats:
        """What a prediction of `y` is scored against, in each fitted row of the table."""
        return first.responses.iloc[:, response].to_numpy()

    @classmethod
    def scale(cls, first: Observations, response: int) -> str:
        """The name of that."""
        return str(first.responses.columns[response])

    def values_of(self, response: int) -> Floats:
        """The values that it takes."""
        return self.first.observations.sample(response).y


def file_suffix(label: str, separator: str) -> str:
    """For a part's checkpoint, or its group in a file."""
    return label and separator + label[1:-1]
