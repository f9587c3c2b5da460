"""What every family provides, so that no caller has to ask which it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from cnngp_jax._families import FAMILIES
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.marginals import Link, Marginals
from cnngp_jax._families.shared.normal_marginals import NormalMarginals
from cnngp_jax._families.shared.separation import Separation
from cnngp_jax._families.shared.transforms import Transform
from cnngp_jax._types import Array, Bools, Floats, require_choice

# A family's own, by name. Each is one number, or broadcasts against the rows.
Parameters: TypeAlias = Mapping[str, Array]
HostParameters: TypeAlias = Mapping[str, Floats]
Values = TypeVar("Values", bound=Array)


class DefaultPrior(NamedTuple):
    prior: Distribution | float
    guess: float


class Sample(NamedTuple):
    """The rows that have one response."""

    y: Floats  # (rows,)
    matrix: Floats  # (rows, p)
    exposure: Exposure


class PlainRegression(NamedTuple):
    """The same formula with no spatial term."""

    coefficients: Floats
    root: Floats  # of their covariance
    parameters: dict[str, float]
    separation: Separation | None = None


@dataclass(frozen=True)
class Family(ABC):
    """It holds no data, so under jit it is static, and a file stores just its `name`."""

    name: ClassVar[str]
    has_trials: ClassVar[bool] = False
    continuous: ClassVar[bool] = True  # unlike counts, which tie by themselves
    # Of a row's residual from `working_response`, the share that w starts with.
    start_share: ClassVar[float] = 0.5
    # Whether the log density is so in the linear predictor.
    quadratic: ClassVar[bool] = False
    # The parameter that a noise formula scales.
    noise_parameter: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @staticmethod
    def named(name: str) -> "Family":
        require_choice("family", name, FAMILIES)
        module, _, kind = FAMILIES[name].partition(".")
        family: Family = getattr(import_module(f"{__package__}.{module}"), kind)()
        return family

    # The data.

    @abstractmethod
    def outside_support(self, y: Floats, exposure: Exposure) -> tuple[Bools, str]:
        """The rows that this family cannot give, and what a response must be instead."""

    @abstractmethod
    def require_estimable(self, name: str, sample: Sample, coefficients: list[str]) -> None:
        """Refuse a response that varies, but leaves nothing to model."""

    def positive_part(self) -> "Family":
        """Under a hurdle, the law of the values above zero."""
        return self

    # Priors and starting values.

    @abstractmethod
    def plain_regression(self, sample: Sample) -> PlainRegression: ...

    @abstractmethod
    def working_response(self, y: Floats, exposure: Exposure) -> Floats:
        """A rough value of the linear predictor from each row alone."""

    @abstractmethod
    def typical_variance(self, plain: PlainRegression) -> float:
        """Of the linear predictor about its trend. It scales the default priors of variances."""

    def default_priors(
        self, y: Floats, variance: float, first_release: bool
    ) -> dict[str, DefaultPrior]:
        """Of the family's own parameters, which it thereby names."""
        return {}

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        """Its parameters, from what a pilot takes for noise in the `working_response`."""
        return {}

    def doubt_of_noise(self, y: Floats, trend: Floats, noise_variance: float) -> str | None:
        """A warning, if the `working_response` has more noise than this family can have."""
        return None

    # The density. Under jit, but for the last two.

    @abstractmethod
    def predictor_terms(
        self, y: Array, predictor: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> Array:
        """Those of each row's log density that depend on its linear predictor."""

    def parameter_terms(self, y: Array, parameters: Parameters) -> Array:
        """The others, as far as they depend on the family's parameters."""
        return jnp.zeros_like(y)

    def with_noise(
        self, parameters: Mapping[str, Values], scale: Values | None, known: Values | None
    ) -> Mapping[str, Values]:
        """Each row's, given what scales its `noise_parameter` and the variance known to add."""
        if (name := self.noise_parameter) is None:
            return parameters
        value: Any = parameters[name] if scale is None else parameters[name] * scale
        return {**parameters, name: value if known is None else value + known}

    def widest_smoothing(self, parameters: Parameters) -> Array | float:
        """The largest sd over which a few nodes can average a row's slope."""
        return np.inf

    def least_curvature(
        self, y: Floats, predictor: Floats, sd: Floats, slope: Floats
    ) -> Floats | float:
        """That keeps a Newton step safe, where `slope` is the mean over a predictor of that sd."""
        return 0.0

    def normal_errors(self, key: Array, errors: Array, parameters: Parameters) -> Array:
        """Errors in units of sqrt(tau_sq), made standard normal by drawing any random scale."""
        return errors

    def as_normal(
        self, y: Array, parameters: Parameters, augmented: tuple[Array, ...]
    ) -> tuple[Array, Array]:
        """Each row as a normal observation of its linear predictor: the value and its precision."""
        raise NotImplementedError  # Only the Gibbs moves ask, and only of the families they serve.

    def plan_augmentation(self, exposure: Exposure) -> tuple[Array, ...]:
        """Whatever `augment` needs that depends on the data alone."""
        return ()

    def augment(
        self,
        key: Array,
        y: Array,
        predictor: Array,
        exposure: Exposure[Array],
        parameters: Parameters,
        plan: tuple[Array, ...],
    ) -> tuple[Array, ...]:
        """Draw the auxiliary variables, if any, given which a row is normal."""
        return ()

    @abstractmethod
    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        """Of the log density in the linear predictor. The curvature's sign is made positive."""

    @abstractmethod
    def expansion_point(
        self, derivatives: Callable[[Floats], tuple[Floats, Floats]], mean: Floats, variance: Floats
    ) -> Floats:
        """Where a quadratic best stands for a log density of this family, under a normal prior."""

    # The predictive law.

    @property
    @abstractmethod
    def link(self) -> Link | None:
        """From the mean to the linear predictor; None for the identity."""

    def back_transformed(self, transform: Transform) -> Self:
        """The law of the column inside a response such as `log(y)`."""
        raise ValueError(
            f"Under family={self.name!r} a transform of the response cannot be undone, since only "
            "normal noise gives the column a known mean."
        )

    def reported(self, y: Floats) -> Floats:
        """Values of the response as this law gives them, which a back-transform changes."""
        return y

    def predictor_variance(self, draws: Floats) -> Floats:
        """Of the normal that stands for each row of draws of the linear predictor."""
        return draws.var(axis=1)

    @abstractmethod
    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> Marginals:
        """Of new observations, whose linear predictors are normal."""

    @abstractmethod
    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        """New observations."""

    def signal_marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> Marginals:
        """Of their means, or of the chance of a success."""
        return NormalMarginals(mean + exposure.offset, np.sqrt(variance), self.link)

    def signal_given(
        self, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> Floats:
        """The same as `signal`, but where that needs the family's parameters."""
        return self.signal(predictor, exposure)

    def signal(self, predictor: Floats, exposure: Exposure) -> Floats:
        shifted = predictor + exposure.offset
        return shifted if self.link is None else self.link.inverse(shifted)
