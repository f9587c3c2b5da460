"""What a family needs to know of a row beside its covariates: its trials, or its offset."""

from typing import ClassVar

import numpy as np

from cnngp_jax._types import Bools, Floats


class Exposure:
    """None at all."""

    argument: ClassVar[str] = ""  # of `fit`
    neutral: ClassVar[float] = 0.0
    affects_signal: ClassVar[bool] = False
    complaint: ClassVar[str] = "is missing or infinite in"

    def is_valid(self, values: Floats) -> Bools:
        return np.isfinite(values)

    def require_plausible(self, values: Floats, source: str) -> None:
        """Of the fitting rows as a whole."""

    def shifted(self, predictor: Floats, values: Floats) -> Floats:
        return predictor


class Offset(Exposure):
    argument, affects_signal = "offset", True

    def require_plausible(self, values: Floats, source: str) -> None:
        if np.ptp(values) > 50:
            raise ValueError(
                f"The offset {source!r} runs from {values.min():.4g} to {values.max():.4g}, which "
                f"is no logarithm. For an area or an effort, write offset='log({source})'."
            )

    def shifted(self, predictor: Floats, values: Floats) -> Floats:
        return predictor + values
