"""What the user chose to fit, checked; and the few choices that cannot go together."""

import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import compress
from numbers import Real
from typing import NamedTuple

import numpyro.distributions as dist

from cnngp_jax._gp.geometry import Clustering
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.profiles import CLOSED_FORMS, Exponential, Matern, Spherical, SquaredExponential
from cnngp_jax._model import METHODS
from cnngp_jax._model.families.support import WEIGHT
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.priors import Priors, normal_prior
from cnngp_jax._runtime.types import caution, require_choice

# The joint moves tie the processes at each site in a matrix, whose cost grows as their cube.
MAX_PROCESSES = 16
COLLAPSED = ("response", "conjugate")

_KERNELS = {
    "exponential": Exponential(),
    "matern": Matern(nu=1.0),
    "matern32": Matern(nu=1.5),
    "matern52": Matern(nu=2.5),
    "squared_exponential": SquaredExponential(),
    "spherical": Spherical(),
}


class Specification(NamedTuple):
    observations: Observations
    kernel: Kernel
    sample_nu: bool
    neighbors: int
    method: str
    clustering: Clustering
    priors: Priors

    @property
    def collapsed(self) -> bool:
        """Whether w is integrated out, so that the process is y itself less its trend."""
        return self.method in COLLAPSED

    def settings(self) -> dict[str, object]:
        """All of the model that a checkpoint must share with the call that resumes it."""
        observations = self.observations
        beta = normal_prior(self.priors.beta, observations.coefficient_names)
        return observations.model.arguments() | {
            "formula": "".join(observations.model.formula.split()),
            "lonlat": observations.space.lonlat,
            "units of further coordinates": observations.space.scales,
            "kernel": (self.kernel, self.sample_nu),
            "neighbors": self.neighbors,
            "method": self.method,
            "clustering": self.clustering,
            "priors": vars(self.priors) | {"beta": beta},
        }


def choose_kernel(
    kernel: str | Kernel, anisotropy: str | None, dimensions: int, lonlat: bool
) -> tuple[Kernel, bool]:
    """Also says whether it was asked for by a name that leaves the smoothness to be sampled."""
    if isinstance(kernel, Kernel):
        names, terms = [], kernel._terms()
    else:
        names = (
            [name.strip() for name in kernel.split("+")] if isinstance(kernel, str) else [kernel]
        )
        for name in names:
            require_choice("kernel", name, _KERNELS)
        terms = [_KERNELS[name] for name in names]
    if anisotropy is not None:
        require_choice("anisotropy", anisotropy, ("axes", "rotated"))
        if anisotropy == "rotated" and dimensions != 2:
            raise ValueError("anisotropy='rotated' needs two coordinates; use 'axes' otherwise.")
        angle = 0.0 if anisotropy == "rotated" else None
        terms = [replace(term, phi=(1.0,) * dimensions, angle=angle) for term in terms]
    chosen = reduce(operator.add, terms)
    if lonlat and not chosen._isotropic:
        raise ValueError(
            "Anisotropy with lonlat is not supported. Project the coordinates first, or give "
            "lonlat=False to take degrees as planar."
        )
    chosen._check(dimensions + lonlat)
    return chosen, "matern" in names


def settle_smoothness(kernel: Kernel, priors: Priors) -> tuple[Kernel, Priors]:
    """A fixed nu goes into the kernel, to use any closed form; a sampled one must not use it."""
    terms, fixed = kernel._terms(), isinstance(priors.nu, Real)
    if priors.nu is None or not any(isinstance(term, Matern) for term in terms):
        return kernel, priors
    nu = 1.0 if isinstance(priors.nu, dist.Distribution) or not fixed else priors.nu
    terms = [replace(term, nu=nu) if isinstance(term, Matern) else term for term in terms]
    kernel = sum(terms[1:], terms[0])
    kernel._check()
    closed = fixed and nu in CLOSED_FORMS
    return kernel, replace(priors, nu=None) if closed else priors


def require_supported(observations: Observations, clustering: Clustering, priors: Priors) -> None:
    model, fields = observations.model, observations.fields
    if len(fields) > MAX_PROCESSES:
        raise ValueError(
            f"A model can have at most {MAX_PROCESSES} spatial processes, and this has "
            f"{len(fields)}. Many responses can share a few, as with factors=3."
        )
    if observations.moves_apart and isinstance(priors.beta, dist.MultivariateNormal):
        raise ValueError("With factors or many responses, the prior on beta must be a Normal.")
    for field in fields:
        field.require_possible(clustering)
    _require_noise_to_survive(observations, priors)
    obstacles = {
        f"family={model.family.name!r}": not model.family.has_added_noise,
        "limits or weights": bool(observations.marks),
        "several responses": len(observations.suffixes) > 1,
        "a prior on beta": priors.beta is not None,
    }
    for obstacle in compress(obstacles, obstacles.values()) if model.trend else ():
        raise ValueError(
            f"trend={model.trend!r} with {obstacle} is not supported, because least squares is a "
            "linear function of one response alone; leave trend out."
        )


def _require_noise_to_survive(observations: Observations, priors: Priors) -> None:
    """A weight of two says that a value was measured twice with no difference, which w can fit.

    Once the weights sum to one more than the rows, the posterior piles up at no noise, without end.
    """
    family, weights = observations.model.family, observations.marks.get(WEIGHT)
    if weights is None or family.support.whole or not (name := family.noise_parameter):
        return
    stated = getattr(priors, name) is not None or name in priors.by_name
    repeats = len(weights) >= 2 * max(len(each.sites[0]) for each in observations.fields)
    if (weights.mean() - 1) * len(weights) > 1 and not stated and not repeats:
        raise ValueError(
            f"The weights average {weights.mean():.3g}, so they count values as repeated exactly, "
            f"and the noise would vanish. Divide them by their mean, or fix {name} in the priors. "
            "For rows that differ in precision, give noise or noise_sd instead."
        )


def choose_method(
    method: str | None, observations: Observations, kernel: Kernel, priors: Priors
) -> str:
    obstacle = next(_obstacles_to_collapsing(observations), None)
    rows_per_site = len(observations.points) / len(observations.sites)
    repeated = rows_per_site > 3
    if method is None:
        # Under a smooth kernel each w[i] is all but fixed by its neighbours, and a sweep crawls.
        method = "response" if kernel._smooth and not obstacle and not repeated else "latent"
    require_choice("method", method, METHODS)
    if method in COLLAPSED and obstacle:
        raise ValueError(
            f"method={method!r} with {obstacle} is not supported, because it takes the response "
            "itself for one stationary Gaussian process with even noise; use 'latent'."
        )
    if method == "conjugate":
        _require_conjugate(priors)
    if method in COLLAPSED and repeated:
        caution(
            f"Sites have {rows_per_site:.0f} rows each, and under method={method!r} those take the "
            "places of neighbours. Use method='latent', or average the rows of each site."
        )
    return method


def _obstacles_to_collapsing(observations: Observations) -> Iterator[str]:
    if not observations.model.family.quadratic:
        yield f"family={observations.model.family.name!r}"
    if observations.marks:
        yield "limits or weights"
    if len(observations.suffixes) > 1:
        yield "several responses"
    yield from (term.description for term in observations.terms[1:])
    if observations.known.columns:
        yield "noise_sd"


def _require_conjugate(priors: Priors) -> None:
    start = "method='conjugate' with {} is not supported, because its closed form needs"
    if priors.beta is not None:
        raise ValueError(
            f"{start.format('a prior on beta')} beta to scale with sigma; leave it flat."
        )
    if isinstance(priors.by_name.get("tau_sq", priors.tau_sq), Real | dist.Delta):
        raise ValueError(
            f"{start.format('a fixed tau_sq')} tau_sq to scale with sigma_sq; "
            "fix noise_ratio instead."
        )
