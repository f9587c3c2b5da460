"""From a fitted model to the posterior of its linear predictor at new rows."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._families.base import Family
from cnngp_jax._families.gaussian import Gaussian
from cnngp_jax._fitting.component_draws import ComponentDraws
from cnngp_jax._fitting.methods.table import method_named
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._inputs.new_rows import Needs
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._prediction.predictor import Predictor, Term, Visits
from cnngp_jax._prediction.stream import FieldPosterior, Settings
from cnngp_jax._types import require_choice

_OF_RESPONSE, _LOCAL_SDS = ("y", "signal"), ("process_sd", "noise_sd")
HURDLE_PARTS = ("presence", "positive")


class Estimand(NamedTuple):
    """What is predicted."""

    target: str
    response: int
    name: str
    family: Family  # whose law it follows; w and coefficients are plainly normal
    undone_in_sums: bool = False  # whether sums are of the column inside a transformed response
    trials: int | None = None  # of every row, in place of the fitted column

    @classmethod
    def of(
        cls,
        observations: Observations,
        target: str,
        response: str | None,
        back_transform: bool | None,
    ) -> "Estimand":
        model, number = observations.model, observations.response_number(response)
        sds = _LOCAL_SDS[: 1 + (model.family.noise_parameter == "tau_sq")]
        parts = HURDLE_PARTS if model.hurdle else ()
        require_choice("target", target, (*_OF_RESPONSE, "w", *sds, *parts, *model.varying))
        if target not in _OF_RESPONSE:
            if back_transform:
                raise ValueError("back_transform applies only to the targets 'y' and 'signal'.")
            name = f"the coefficient of {target}" if target in model.varying else target
            return cls(target, number, name, Gaussian())
        if back_transform or model.hurdle:
            return cls(target, number, *observations.own_law(number))
        term = observations.responses.columns[number]
        transformed = observations.response_side(number).columns != [term]
        return cls(target, number, term, model.family, transformed and back_transform is None)

    @property
    def noisy(self) -> bool:
        return self.target == "y"

    @property
    def changes_with_time(self) -> bool:
        return self.target in (*_OF_RESPONSE, "w")

    def is_local_sd(self, observations: Observations) -> bool:
        return self.target in _LOCAL_SDS and self.target not in observations.model.varying

    def needs(self, observations: Observations) -> Needs:
        model, of_response = observations.model, self.target in _OF_RESPONSE
        if not self.noisy:
            # The mean of a new value depends on the noise where it is transformed or truncated.
            undone = self.undone_in_sums or self.family != model.family or model.hurdle
            noisy = self.target == "noise_sd" or (undone and of_response)
            model = model._replace(trials=None, noise=model.noise if noisy else None, noise_sd=None)
        elif self.trials:
            model = model._replace(trials=self.trials)
        if not self.changes_with_time:
            model = model._replace(time=None)
        design = np.array([name == self.target for name in observations.design.names], np.float64)
        # The same row of the design serves everywhere, if the covariates do not matter.
        fixed = None if of_response or (self.target == "w" and model.varying) else design
        return Needs(fixed, model if of_response else model._replace(offset=None), of_response)


def make_predictor(
    record: FitRecord, estimand: Estimand, settings: Settings
) -> tuple[Predictor, ComponentDraws]:
    observations, posterior, method = (
        record.observations,
        record.posterior,
        method_named(record.method),
    )
    chosen = posterior.choose(settings.n_draws)
    values = posterior.values(chosen)
    # These few draws are shifted to the mean of all, which removes most Monte Carlo error.
    values["beta"] += posterior.beta.mean(axis=(0, 1)) - values["beta"].mean(axis=0)
    beta, family_parameters, parts = record.linear_predictor(values, estimand.response)
    if estimand.target in observations.model.varying and estimand.target not in (
        *_OF_RESPONSE,
        "w",
    ):
        parts = [parts[1 + observations.model.varying.index(estimand.target)]]
    if estimand.is_local_sd(observations):
        parts = [parts[estimand.response]]
    components = ComponentDraws.of(record, chosen, centered=True)
    terms = [
        Term(
            k,
            FieldPosterior(
                method.process_draws(record, chosen, k, beta),
                record.kernels(values, k),
                None if k else components.process_surface,
            ),
            loading,
            column,
        )
        for k, loading, column in parts
    ]
    sites = method.sites(observations)[0]
    metric = record.kernels(values, 0)._median()._metric(sites.shape[1])
    settings = settings._replace(same_site=method.same_site(observations), metric=metric)
    beta = beta * (estimand.target != "w")
    visits = None
    if observations.timeline and estimand.changes_with_time:
        fitted = observations.visits[0]
        visits = Visits(fitted, terms[-1].field.kernels._median()._neighbor_metric(fitted))
    return Predictor(
        sites, beta, family_parameters, terms, components.intercepts, settings, visits
    ), components
