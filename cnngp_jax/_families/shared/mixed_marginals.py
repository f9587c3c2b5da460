"""What the predictive laws share that mix a family's over a normal linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from cnngp_jax._families.shared.quadrature import Transition, log_mean_density, mean_chance
from cnngp_jax._types import Bools, Floats, Ints

_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class MixedMarginals(ABC):
    """Every field, also of a subclass, has an entry for each row. Any offset is in `location`."""

    location: Floats
    scale: Floats

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def cdf(self, values: Floats | float, upper: bool = False) -> Floats:
        """The chance of at most each value or, if `upper`, of more."""

    @abstractmethod
    def log_density(self, observed: Floats) -> Floats: ...

    def at(self, rows: slice | Ints | Bools) -> Self:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})

    def by_rows(
        self, function: Callable[[Self, Floats], Floats], values: Floats | float = 0.0
    ) -> Floats:
        result, values = np.empty(len(self.location)), np.broadcast_to(values, self.location.shape)
        for start in range(0, len(result), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            result[rows] = function(self.at(rows), values[rows])
        return result


@dataclass(frozen=True)
class IntegratedMarginals(MixedMarginals):
    """By quadrature, from the law given the predictor."""

    @abstractmethod
    def log_density_given(self, values: Floats, predictor: Floats) -> Floats: ...

    @abstractmethod
    def cdf_given(self, values: Floats, upper: bool, predictor: Floats) -> Floats:
        """Also of values outside the support."""

    @abstractmethod
    def transition(self, values: Floats) -> Transition: ...

    def cdf(self, values: Floats | float, upper: bool = False) -> Floats:
        def of_rows(some: Self, values: Floats) -> Floats:
            given = partial(some.cdf_given, values, upper)
            return mean_chance(given, some.location, some.scale, some.transition(values))

        return self.by_rows(of_rows, values)

    def log_density(self, observed: Floats) -> Floats:
        def of_rows(some: Self, values: Floats) -> Floats:
            given = partial(some.log_density_given, values)
            return log_mean_density(given, some.location, some.scale, some.transition(values))

        return self.by_rows(of_rows, observed)
