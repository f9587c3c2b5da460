"""From a fitted model to the posterior of its linear predictor at new rows."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._families.base import Family
from cnngp_jax._families.gaussian import Gaussian
from cnngp_jax._fitting.methods.table import method_named
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._prediction.predictor import Predictor, Term
from cnngp_jax._prediction.stream import FieldPosterior, Settings
from cnngp_jax._types import Floats, require_choice

_OF_RESPONSE = ("y", "signal")


class Estimand(NamedTuple):
    """What is predicted."""

    target: str
    response: int
    name: str
    family: Family  # whose law it follows; w and coefficients are plainly normal

    @classmethod
    def of(
        cls, observations: Observations, target: str, response: str | None, back_transform: bool
    ) -> "Estimand":
        require_choice("target", target, (*_OF_RESPONSE, "w", *observations.model.varying))
        number, family = observations.response_number(response), observations.model.family
        if target not in _OF_RESPONSE:
            if back_transform:
                raise ValueError("back_transform applies only to the targets 'y' and 'signal'.")
            return cls(
                target, number, "w" if target == "w" else f"the coefficient of {target}", Gaussian()
            )
        term = observations.responses.columns[number]
        if back_transform:
            return cls(
                target,
                number,
                observations.response_side(number).columns[0],
                family.back_transformed(term),
            )
        return cls(target, number, term, family)

    @property
    def noisy(self) -> bool:
        return self.target == "y"

    def part_of(self, model: Model) -> Model:
        """Without the trials or offset that it does not depend on."""
        model = model if self.noisy else model._replace(trials=None)
        return model if self.target in _OF_RESPONSE else model._replace(offset=None)

    def fixed_design(self, observations: Observations) -> Floats | None:
        """The row of the design that serves everywhere, if the covariates do not matter."""
        if self.target in _OF_RESPONSE or (self.target == "w" and observations.model.varying):
            return None
        return np.array(
            [name == self.target for name in observations.design.names], dtype=np.float64
        )


def make_predictor(record: FitRecord, estimand: Estimand, settings: Settings) -> Predictor:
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
    if estimand.target not in (*_OF_RESPONSE, "w"):
        parts = [parts[1 + observations.model.varying.index(estimand.target)]]
    terms = [
        Term(
            k,
            FieldPosterior(
                method.process_draws(record, chosen, k, beta), record.kernels(values, k)
            ),
            loading,
            column,
        )
        for k, loading, column in parts
    ]
    sites = record.geometries[0].coords
    metric = record.kernels(values, 0)._median()._metric(sites.shape[1])
    settings = settings._replace(same_site=method.same_site(observations), metric=metric)
    return Predictor(sites, beta * (estimand.target != "w"), family_parameters, terms, settings)
