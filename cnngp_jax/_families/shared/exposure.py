"""What is known of each row beside its covariates."""

from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from cnngp_jax._types import Array, Bools, Floats, Ints

if TYPE_CHECKING:
    import typing_extensions

    Values = typing_extensions.TypeVar("Values", bound=Array, default=Floats, covariant=True)
else:
    Values = TypeVar("Values")


class Exposure(NamedTuple, Generic[Values]):
    trials: Values  # one, but for the binomial
    offset: Values  # added to the linear predictor

    @staticmethod
    def neutral(rows: int) -> "Exposure":
        return Exposure(np.ones(rows), np.zeros(rows))

    def at(self, rows: Ints | Bools | slice) -> "Exposure":
        return Exposure(np.asarray(self.trials)[rows], np.asarray(self.offset)[rows])
