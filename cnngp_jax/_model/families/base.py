"""`Likelihood`: a NumPyro distribution of the response, given its linear predictor eta.

A family must give a `name`, a `support`, a `link`, a `distribution` and the default priors of any
`parameters`. All else follows from those: derivatives come from JAX, and predictive laws from
quadrature. A family overrides the rest only where it knows a faster or a safer way.

`given` holds the family's parameters and what is known of each row, such as its `trials`. Every
array broadcasts against the others, and eta includes any offset.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from cnngp_jax._model.families import FAMILIES
from cnngp_jax._model.families.chances import cdf_of
from cnngp_jax._model.families.integrated import (
    BinomialMarginals,
    ContinuousMarginals,
    CountMarginals,
)
from cnngp_jax._model.families.links import IDENTITY, Link, Transform
from cnngp_jax._model.families.marginals import Marginals, NormalMarginals, SignalMarginals
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.support import REAL, HostGiven, Support
from cnngp_jax._model.parameters import Table
from cnngp_jax._runtime.types import Array, Bools, Floats, Ints, require_choice
from cnngp_jax._runtime.xla import elementwise

Given: TypeAlias = Mapping[str, Array]
Rows = TypeVar("Rows", bound=Array)


class Known(NamedTuple):
    """What is known of each row beside its covariates."""

    offset: Floats
    columns: dict[str, Floats]  # for `given`

    def at(self, rows: Ints | Bools | slice) -> "Known":
        return Known(self.offset[rows], {name: each[rows] for name, each in self.columns.items()})


@dataclass(frozen=True)
class Likelihood:
    """It holds no data, so under jit it is static, and a file stores just its `identity`."""

    name: ClassVar[str]
    support: ClassVar[Support] = REAL
    link: ClassVar[Link] = IDENTITY  # from the mean to eta
    has_trials: ClassVar[bool] = False
    quadratic: ClassVar[bool] = False  # whether the log density is so in eta
    noise_parameter: ClassVar[str | None] = None  # the one that a noise formula scales
    signal_needs_noise: ClassVar[bool] = False
    # Of the table, that it is `given`: for a new value, and for the signal.
    columns: ClassVar[tuple[str, ...]] = ()
    signal_columns: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @staticmethod
    def named(name: str) -> "Likelihood":
        require_choice("family", name, FAMILIES)
        module, _, kind = FAMILIES[name].partition(".")
        family: Likelihood = getattr(import_module(f"{__package__}.{module}"), kind)()
        return family

    @property
    def identity(self) -> object:
        return self.name

    def fitted_to(self, y: Floats) -> "Likelihood":
        """With whatever it learns from the responses, such as their classes."""
        return self

    def require_possible(self, name: str, y: Floats, known: HostGiven) -> None:
        """Refuse values that lie in the `support`, but have no density."""

    def distribution(self, eta: Array, given: Given) -> Distribution:
        """A family that has none must give `log_density`, `moments`, `chance` and `simulate`."""
        raise NotImplementedError

    def parameters(self, y: Floats, variance: float) -> Table:
        """With their default priors. `variance` is typical of eta about its trend."""
        return {}

    @property
    def additive(self) -> bool:
        """Whether the response is eta plus noise, so that eta has the response's units."""
        return self.link == IDENTITY

    @property
    def has_added_noise(self) -> bool:
        """Whether that noise is normal with the variance tau_sq, or is so given a random scale."""
        return False

    @property
    def tau_is_of_eta(self) -> bool:
        """Whether it has a tau_sq that is the noise of the `working_response`."""
        return self.has_added_noise

    def positive_part(self) -> "Likelihood":
        """The law of the values above zero."""
        if self.support.whole or self.support.atom:
            raise ValueError(
                f"hurdle with family={self.name!r} is not supported, because that family models "
                "the zeros itself. Give the family of the values above zero, or leave hurdle out."
            )
        return self

    def linked(self, name: str) -> "Likelihood | None":
        """Under that link, if it takes links in a way of its own."""
        return None

    # Under jit.

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        """Of each row, less `log_constant`."""
        return self.distribution(eta, given).log_prob(y)

    def sampled_log_density(self, y: Array, eta: Array, given: Given) -> Array:
        """The same, less anything further that depends on y alone."""
        return self.log_density(y, eta, given)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        """The mean and the variance."""
        law = self.distribution(eta, given)
        return law.mean, law.variance

    def chance(self, y: Array, eta: Array, given: Given) -> Array:
        """Of at most y, which may lie outside the support."""
        return cdf_of(self.distribution(eta, given), self.support, y)

    def log_tail(self, y: Array, eta: Array, given: Given, side: Array) -> Array | None:
        """Of at most y or, where `side` is positive, of at least y, if it has a closed form."""
        return None

    def with_noise(
        self, parameters: Mapping[str, Rows], scale: Rows | None, known: Mapping[str, Rows]
    ) -> dict[str, Rows]:
        """`given`, from what scales the `noise_parameter` and what is known of the rows."""
        given: dict[str, Any] = {**parameters, **known}
        if scale is not None and self.noise_parameter:
            given[self.noise_parameter] = given[self.noise_parameter] * scale
        if "known_variance" in given:
            given["tau_sq"] = given["tau_sq"] + given.pop("known_variance")
        return given

    def widest_smoothing(self, given: Given) -> Array | float:
        """The largest sd of eta over which a few nodes can average a row's slope."""
        return np.inf

    def normal_errors(self, key: Array, errors: Array, given: Given) -> Array:
        """Errors in units of sqrt(tau_sq), made standard normal by drawing any random scale."""
        return errors

    # On the host: the density.

    def log_constant(self, y: Floats, given: HostGiven) -> Floats | float:
        """What depends on the data alone, if `log_density` saves the samplers its cost."""
        return 0.0

    def host_log_density(self, y: Floats, eta: Floats, given: HostGiven) -> Floats:
        return _log_density(self, y, eta, dict(given))[0] + self.log_constant(y, given)

    def derivatives(self, y: Floats, eta: Floats, given: HostGiven) -> Floats:
        """The first and the second, in eta."""
        return _derivatives(self, y, eta, dict(given))

    def slope_and_curvature(
        self, y: Floats, eta: Floats, given: HostGiven
    ) -> tuple[Floats, Floats]:
        """Of the log density in eta. The curvature has its sign changed, and is never negative."""
        slope, bend = self.derivatives(y, eta, given)
        if self.additive:  # Where the density is straight, the normal of its variance stands in.
            return slope, np.where(bend < 0, -bend, 1 / self.host_moments(eta, given)[1])
        return slope, np.maximum(-bend, 0)

    def least_curvature(self, y: Floats, eta: Floats, sd: Floats, slope: Floats) -> Floats | float:
        """That keeps a Newton step safe, where `slope` is the mean over an eta of that sd."""
        return 0.0

    # Starting values.

    def working_response(self, y: Floats, known: HostGiven) -> Floats:
        """A rough value of eta from each row alone."""
        return self.link.forward(y + 0.5 * self.support.whole)

    def pooled(self, y: Floats, known: Known) -> float:
        """eta less the offset, were it the same in all rows."""
        return float(np.mean(self.working_response(y, known.columns) - known.offset))

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        """Its parameters, from what a pilot takes for noise in the `working_response`."""
        return {}

    def doubt_of_noise(self, y: Floats, trend: Floats, noise_variance: float) -> str | None:
        """A warning, if the `working_response` has more noise than this family can have."""
        return None

    # The predictive law.

    def host_moments(self, eta: Floats, given: HostGiven) -> Floats:
        return _moments(self, eta, dict(given))

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        """The chance of at most y or, if `upper`, of more. y may lie outside the support."""
        chance = _cdf(self, y, eta, dict(given))[0] + 0 * eta
        return 1 - chance if upper else chance

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        """About the eta that gives y, by the delta method. It only places integrals' nodes."""
        inside = np.clip(y, self.support.low + 1e-100, self.support.high - 1e-15)
        center = self.working_response(inside, given)
        (mean, above), (variance, _) = self.host_moments(center + np.c_[[0, 1e-3]], given)
        width = 1e-3 * np.sqrt(variance) / np.maximum(np.abs(above - mean), 1e-300)
        return Transition(center, width if self.additive else np.fmin(width, 1))

    def typical(self, mean: Floats, sd: Floats, given: HostGiven) -> tuple[Floats, Floats]:
        """Roughly the middle and the spread of new values, in the support's coordinate."""
        return mean, np.hypot(sd, self.transition(self.link.inverse(mean), given).width)

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        """New observations."""
        seeds = rng.integers(2**52, size=np.broadcast(eta, *given.values()).shape)
        return _sample(self, seeds, eta, dict(given))[0]

    def signal(self, eta: Floats, given: HostGiven) -> Floats:
        """The mean of a new observation, or the chance of a success."""
        return self.link.inverse(eta)

    def eta_of(self, signal: Floats, given: HostGiven) -> Floats:
        """The inverse of that, where the link is a logarithm."""
        return self.link.forward(signal)

    def predictor_variance(self, draws: Floats) -> Floats:
        """Of the normal that stands for each row of draws of eta."""
        return draws.var(axis=1)

    def marginals(self, mean: Floats, sd: Floats, given: HostGiven) -> Marginals:
        """Of new observations, whose eta is normal."""
        kind = CountMarginals if self.support.whole else ContinuousMarginals
        return (BinomialMarginals if self.has_trials else kind)(self, mean, sd, by_row(given, mean))

    def signal_marginals(self, mean: Floats, sd: Floats, given: HostGiven) -> NormalMarginals:
        if self.signal_needs_noise:
            return SignalMarginals(
                mean, sd, self.link, signal=self.signal, given=by_row(given, mean)
            )
        return NormalMarginals(mean, sd, None if self.additive else self.link)

    def back_transformed(self, transform: Transform) -> "Likelihood":
        """The law of the column inside a response such as `log(y)`."""
        raise ValueError(
            f"Under family={self.name!r} a transform of the response cannot be undone, since only "
            "normal noise gives the column a known mean."
        )

    def reported(self, y: Floats) -> Floats:
        """Values of the response as this law gives them, which a back-transform changes."""
        return y


def by_row(given: HostGiven, like: Floats) -> dict[str, Floats]:
    return {name: np.broadcast_to(values, like.shape) for name, values in given.items()}


@elementwise
def _log_density(family: Likelihood, y: Array, eta: Array, given: Given) -> list[Array]:
    return [family.log_density(y, eta, given)]


@elementwise
def _derivatives(family: Likelihood, y: Array, eta: Array, given: Given) -> Sequence[Array]:
    slopes = jax.grad(lambda eta: jnp.sum(family.log_density(y, eta, given)))
    return jax.jvp(slopes, (eta,), (jnp.ones_like(eta),))


@elementwise
def _moments(family: Likelihood, eta: Array, given: Given) -> Sequence[Array]:
    return [each + 0 * eta for each in family.moments(eta, given)]


@elementwise
def _cdf(family: Likelihood, y: Array, eta: Array, given: Given) -> list[Array]:
    return [family.chance(y, eta, given)]


@elementwise
def _sample(family: Likelihood, seeds: Array, eta: Array, given: Given) -> list[Array]:
    key = jax.random.key(seeds[0].astype(int))
    return [family.distribution(eta, given).sample(key).astype(float)]
