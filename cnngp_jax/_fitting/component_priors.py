"""The priors of the random intercepts, the noise's coefficients and the variance surfaces."""

import numpy as np

from cnngp_jax._fitting.default_priors import variance_default
from cnngp_jax._fitting.priors import Priors, ProcessPriors, resolve
from cnngp_jax._geometry.mosaic import FEWEST_SITES, choose_layers
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._sampling.components.intercepts import InterceptsPrior
from cnngp_jax._sampling.components.noise import NoisePrior
from cnngp_jax._sampling.components.surfaces import SurfacesPrior
from cnngp_jax._sampling.target import ComponentPrior


def intercepts_priors(
    observations: Observations, given: Priors, variance: float
) -> list[InterceptsPrior]:
    """They are set by name only, since `Priors(sigma_sq=...)` is for spatial processes."""
    found, named = [], Priors(by_name=given.by_name)
    for term, group in enumerate(observations.terms.groups):
        name = f"sigma_sq[1|{group.name}]"
        priors, guess = resolve(named, {name: variance_default(variance / 4, False)}, "")
        found.append(InterceptsPrior(name, term, priors[name], guess[name]))
    return found


def variance_priors(observations: Observations, first: ProcessPriors) -> list[ComponentPrior]:
    """`first` holds those of the first process and of the family."""
    found, model, terms = list[ComponentPrior](), observations.model, observations.terms
    if terms.noise is not None:
        matrix = terms.fitted.noise_matrix
        transform = np.linalg.inv(np.linalg.qr(matrix)[1]) * np.sqrt(len(matrix))
        names = tuple(f"noise[{name}]" for name in terms.noise.names[1:])
        found.append(NoisePrior(names, transform))
    if model.nonstationary:
        varies = [first.priors.get(name) is not None for name in ("sigma_sq", "tau_sq")]
        if not any(varies):
            raise ValueError(
                "nonstationary has nothing to change, since a variance that is held fixed is the "
                "same everywhere. Give sigma_sq a prior."
            )
        if len(observations.sites) < FEWEST_SITES:
            raise ValueError(f"nonstationary needs at least {FEWEST_SITES} sites.")
        found.append(SurfacesPrior(choose_layers(len(observations.sites), *varies)))
    return found
