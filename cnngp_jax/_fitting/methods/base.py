"""What every method provides, so that no caller has to ask which it is."""

from abc import ABC, abstractmethod
from typing import ClassVar

from cnngp_jax._families.base import DefaultPrior
from cnngp_jax._fitting.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._fitting.posterior import Chosen
from cnngp_jax._fitting.priors import Priors
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._fitting.specification import Specification
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._prediction.stream import SiteDraws
from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._types import Floats, Ints


class Method(ABC):
    usual_warmup: ClassVar[int]
    usual_draws: ClassVar[int]
    samples_w: ClassVar[bool]
    pilot_effort: ClassVar[int] = 1

    # The model.

    @abstractmethod
    def sites(self, observations: Observations) -> tuple[Floats, Ints]:
        """Those of the graph, and each row's among them."""

    @abstractmethod
    def covariance(self, of_w: Covariance) -> Covariance:
        """That of the process which the graph approximates."""

    def default_priors(self, given: Priors) -> dict[str, DefaultPrior]:
        """Of any parameters that only this method has."""
        return {}

    def holds(self, parameter: str) -> bool:
        """Whether it stays at its pilot estimate although it has a prior."""
        return False

    # Fitting.

    def uses(self, checkpoint: Checkpoint) -> Checkpoint:
        return checkpoint

    @abstractmethod
    def fit(
        self, spec: Specification, chains: Chains, rule: StoppingRule, checkpoint: Checkpoint
    ) -> FitRecord: ...

    @abstractmethod
    def extend(self, record: FitRecord, rule: StoppingRule) -> FitRecord: ...

    # Predicting.

    @abstractmethod
    def process_draws(self, record: FitRecord, chosen: Chosen, k: int, beta: Floats) -> SiteDraws:
        """What new sites condition on, at the fitted ones. `beta` has a row for each draw."""

    @abstractmethod
    def same_site(self, observations: Observations) -> float:
        """A new site this near a fitted one takes its value."""
