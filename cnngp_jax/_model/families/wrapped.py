"""`Wrapped`: a family made of another, from which it takes all that it does not change."""

from dataclasses import dataclass

from cnngp_jax._model.families.base import Known, Likelihood
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.support import HostGiven
from cnngp_jax._model.parameters import Table
from cnngp_jax._runtime.types import Floats

_SHARED = (
    *("name", "support", "link", "has_trials", "noise_parameter", "signal_needs_noise"),
    *("columns", "signal_columns"),
)


@dataclass(frozen=True)
class Wrapped(Likelihood):
    inner: Likelihood

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.inner, name) for name in _SHARED})

    @property
    def identity(self) -> object:
        return self.inner.identity

    def parameters(self, y: Floats, variance: float) -> Table:
        return self.inner.parameters(y, variance)

    def log_constant(self, y: Floats, given: HostGiven) -> Floats | float:
        return self.inner.log_constant(y, given)

    def working_response(self, y: Floats, known: HostGiven) -> Floats:
        return self.inner.working_response(y, known)

    def pooled(self, y: Floats, known: Known) -> float:
        return self.inner.pooled(y, known)

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        return self.inner.start_from_noise(y, noise_variance)

    def doubt_of_noise(self, y: Floats, trend: Floats, noise_variance: float) -> str | None:
        return self.inner.doubt_of_noise(y, trend, noise_variance)

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        return self.inner.transition(y, given)

    def predictor_variance(self, draws: Floats) -> Floats:
        return self.inner.predictor_variance(draws)
