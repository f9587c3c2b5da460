"""From a fitted model to the posterior of its linear predictor at new rows."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._infer.drawn import Drawn
from cnngp_jax._infer.record import CenteredDraws, FitRecord
from cnngp_jax._model.families.additive import Gaussian
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.terms.base import Effects
from cnngp_jax._predict.new_rows import Needs
from cnngp_jax._predict.predictor import DrawnField, Predictor, Visits
from cnngp_jax._predict.stream import FieldPosterior, Settings, SiteDraws
from cnngp_jax._runtime.types import Floats, require_choice

OF_RESPONSE, _LOCAL_SDS = ("y", "signal"), ("process_sd", "noise_sd")


def targets(observations: Observations) -> tuple[str, ...]:
    model = observations.model
    sds = _LOCAL_SDS[bool(model.factors) : 1 + model.family.has_added_noise]
    return *OF_RESPONSE, "w", *sds, *observations.model.varying


class Estimand(NamedTuple):
    """What is predicted."""

    target: str
    response: int
    name: str
    family: Likelihood  # whose law it follows; w and coefficients are plainly normal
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
        require_choice("target", target, targets(observations))
        if target not in OF_RESPONSE:
            if back_transform:
                raise ValueError("back_transform applies only to the targets 'y' and 'signal'.")
            name = f"the coefficient of {target}" if target in model.varying else target
            return cls(target, number, name, Gaussian())
        if back_transform:
            return cls(target, number, *observations.own_law(number))
        undone = observations.is_transformed(number) and back_transform is None
        return cls(target, number, observations.responses.columns[number], model.family, undone)

    @property
    def noisy(self) -> bool:
        return self.target == "y"

    @property
    def has_all_fields(self) -> bool:
        return self.target in (*OF_RESPONSE, "w")

    def is_local_sd(self, observations: Observations) -> bool:
        return self.target in _LOCAL_SDS and self.target not in observations.model.varying

    def needs(self, observations: Observations) -> Needs:
        model, of_response = observations.model, self.target in OF_RESPONSE
        noisy = self.noisy or self.target == "noise_sd"
        noisy |= self.undone_in_sums or self.family.signal_needs_noise
        components = [
            number
            for number, each in enumerate(observations.components)
            if each.response == self.response
            and (of_response if isinstance(each, Effects) else noisy)
        ]
        model = model._replace(
            trials=self.trials or model.trials if self.noisy else None,
            noise_sd=model.noise_sd if self.noisy else None,
            offset=model.offset if of_response else None,
        )
        design = np.array([name == self.target for name in observations.design.names], np.float64)
        # The same row of the design serves everywhere, if the covariates do not matter.
        fixed = None if of_response or (self.target == "w" and model.varying) else design
        timeline = (
            observations.timeline
            if self.has_all_fields
            else observations.timeline.ignored(self.name)
        )
        columns = self.family.columns if self.noisy else self.family.signal_columns
        return Needs(fixed, model, columns, timeline, components)


def make_predictor(
    record: FitRecord, estimand: Estimand, settings: Settings
) -> tuple[Predictor, Drawn]:
    observations, posterior = record.observations, record.posterior
    chosen = posterior.choose(settings.n_draws)
    drawn = Drawn(record, chosen, estimand.response, centered=True)
    parts = drawn.fields
    if estimand.is_local_sd(observations):
        parts = [each for each in parts if each.number == estimand.response] or parts[:1]
    elif not estimand.has_all_fields:
        parts = [
            each
            for each in parts
            if each.column == observations.design.names.index(estimand.target)
        ]

    def field_posterior(k: int) -> FieldPosterior:
        w: SiteDraws = (
            _detrended(observations, drawn.beta)
            if record.collapsed
            else CenteredDraws(posterior.w[k], chosen, posterior.w_moments[k].mean)
        )
        return FieldPosterior(w, record.kernels(drawn.values, k), drawn.surfaces.get(k))

    fields = [DrawnField(k, field_posterior(k), loading, column) for k, loading, column in parts]
    # Where the process is y itself, a fitted value holds its noise, so no new site takes it.
    sites, same = (
        (observations.points, -1.0)
        if record.collapsed
        else (observations.sites, observations.same_site)
    )
    metric = record.kernels(drawn.values, 0)._median()._metric(sites.shape[1])
    visits, last = None, observations.fields[parts[-1].number]
    if last.nested:
        visits = Visits(
            last.sites[0], fields[-1].field.kernels._median()._neighbor_metric(last.sites[0])
        )
    beta, settings = (
        drawn.beta * (estimand.target != "w"),
        settings._replace(same_site=same, metric=metric),
    )
    return Predictor(sites, beta, fields, drawn.effects, settings, visits), drawn


def _detrended(observations: Observations, beta: Floats) -> Floats:
    """y less each draw's trend, of shape (rows, draws)."""
    y, matrix, known = observations.sample(0)
    detrended = np.empty((len(y), len(beta)), np.float32)
    for draw, coefficients in enumerate(beta):
        detrended[:, draw] = y - known.offset - matrix @ coefficients
    return detrended
