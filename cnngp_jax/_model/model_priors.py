"""From the terms' defaults and the user's priors to the model's table of parameters."""

from itertools import groupby, pairwise
from typing import NamedTuple

import jax
import numpy as np

from cnngp_jax._gp.kernel import Noisy, is_angle
from cnngp_jax._model.packing import Covariance, decays_of
from cnngp_jax._model.parameters import Table, guesses, kind_of, labelled
from cnngp_jax._model.priors import Priors, normal_prior, require_used, resolve
from cnngp_jax._model.specification import Specification
from cnngp_jax._model.terms.base import Scales
from cnngp_jax._model.terms.fields import Field
from cnngp_jax._runtime.types import Floats, notice
from cnngp_jax._runtime.xla import Label


class BetaPrior(NamedTuple):
    """Normal. A flat prior has no precision."""

    mean: Floats
    precision: Floats
    runaway: Floats | None = None  # (directions, p) steps of beta that only this prior bounds


class ModelPriors(NamedTuple):
    """Every prior, in the user's units."""

    parameters: Table  # in the summary's order
    forms: tuple[Covariance, ...]  # by field, without their rows of the table
    beta: BetaPrior

    @property
    def covariances(self) -> list[Covariance]:
        return [form.under(self.parameters) for form in self.forms]


def parameter_table(spec: Specification) -> Table:
    observations, given, family = spec.observations, spec.priors, spec.observations.model.family
    variances = [plain.variance for plain in observations.plain_regressions]
    table: Table = {}
    for g, suffix in enumerate(observations.suffixes):
        own = family.parameters(observations.sample(g).y, variances[g])
        table |= resolve(given, labelled(own, suffix))
    # A noise variance follows its process's. Loadings, and then all else, follow the processes.
    places = dict.fromkeys(table, np.inf)
    for number, term in enumerate(observations.terms):
        scales = Scales(variances, spec.kernel, spec.sample_nu, given.beta is None, table)
        own = resolve(given, term.parameters(scales), by_kind=isinstance(term, Field))
        for name in own.keys() & table:
            raise ValueError(f"Two terms of the model both have the parameter {name}. Drop one.")
        table, places = table | own, places | dict.fromkeys(own, np.inf)
        if isinstance(term, Field):
            places |= dict.fromkeys(own, number + 0.2) | {"sigma_sq" + term.label: number}
            places |= {"tau_sq" + term.label: number + 0.1}
            places |= {
                name: len(observations.terms) for name in term.loadings if isinstance(name, str)
            }
    require_used(given, table, ["noise_ratio"] * (spec.method == "conjugate"))
    return {name: table[name] for name in sorted(table, key=places.__getitem__)}


def covariance_form(spec: Specification, field: Field, table: Table) -> Covariance:
    """Of w. Its kernel stands at the table's guesses."""
    form = Covariance(field.kernel(spec.kernel), Label(field.label)).under(table)
    guess, given = guesses(dict(form.parameters)), spec.priors
    form = form._replace(kernel=jax.tree.map(float, form.kernel._with(guess | {"sigma_sq": 1.0})))
    # A process with any decay that the user has given a prior is left to that.
    stated = {"phi", *(name + field.label for name in guess if "phi" in name)} & given._names()
    factors = (each.distinctness(field) for each in spec.observations.fields)
    form = form._replace(distinctness=None if stated else next(filter(None, factors), None))
    if decays_are_alike(given):
        sampled = form.sampled
        angles = [name for name in sampled if is_angle(name) and decays_of(name)[0] in sampled]
        # Under a narrow prior the parts of a sum have no room to keep apart.
        decays = [
            n for n in guess if n in sampled and kind_of(n) == "phi" and np.ptp(form.ends(n)) > 2
        ]
        form = form._replace(
            turns={name: guess[name] for name in angles}, gaps=_gaps(decays, guess)
        )
    return form._replace(parameters={})


def model_priors(spec: Specification, table: Table) -> ModelPriors:
    forms = [covariance_form(spec, field, table) for field in spec.observations.fields]
    if spec.collapsed:  # NUTS has coordinates of its own, and follows any curve in them.
        forms = [each._replace(kernel=Noisy.around(each.kernel), turns={}) for each in forms]
    return ModelPriors(table, tuple(forms), _beta_prior(spec))


def decays_are_alike(given: Priors) -> bool:
    """Whether the priors let the decays trade places."""
    return not any(kind_of(name) in ("phi", "phi_time", "angle") for name in given.by_name)


def _gaps(decays: list[str], guess: dict[str, float]) -> tuple[dict[str, float], ...]:
    """Between the mean log decays of a sum's parts, in the order that their guesses have."""
    parts = [list(own) for _, own in groupby(decays, lambda name: name.partition("phi")[0])]
    parts.sort(key=lambda names: np.mean([np.log(guess[name]) for name in names]))
    return tuple(
        dict.fromkeys(slow, -1 / len(slow)) | dict.fromkeys(fast, 1 / len(fast))
        for slow, fast in pairwise(parts)
    )


def _beta_prior(spec: Specification) -> BetaPrior:
    observations, given = spec.observations, spec.priors.beta
    names, p = np.array(observations.coefficient_names), len(observations.design.names)
    (mean, precision), steps = normal_prior(given, names.tolist()), []
    for g, plain in enumerate(observations.plain_regressions):
        if (separation := plain.separation) is None:
            continue
        own = slice(g * p, (g + 1) * p)
        steps.append(separation.steps @ np.eye(len(names))[own])
        if given is None:
            mean[own], precision[own, own] = separation.mean, separation.precision
            notice(
                f"The covariates predict {separation.rows.sum():,} rows perfectly, or nearly, as "
                "when a level has only zeros or one catch (separation), so the data do not bound "
                f"{names[own][separation.coefficients].tolist()}. A weak prior holds those rows "
                "near the others. To choose it yourself, give Priors(beta=...)."
            )
    return BetaPrior(mean, precision, np.vstack(steps) if steps else None)
