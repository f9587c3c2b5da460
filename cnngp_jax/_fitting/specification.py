"""What the user chose to fit, checked."""

import operator
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import NamedTuple

import numpyro.distributions as dist

from cnngp_jax._approximation.geometry import Clustering
from cnngp_jax._approximation.leader import Leader
from cnngp_jax._families.gaussian import Gaussian
from cnngp_jax._fitting import support
from cnngp_jax._fitting.priors import Priors, normal_prior
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._kernels.matern import CLOSED_FORMS
from cnngp_jax._kernels.space_time import SpaceTime
from cnngp_jax._types import caution, require_choice
from cnngp_jax.kernels import Exponential, Kernel, Matern, Spherical, SquaredExponential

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
    def kernels(self) -> list[Kernel]:
        """The form of each process's."""
        kernels = [self.kernel] * len(self.observations.labels)
        return (
            [*kernels[:-1], SpaceTime.like(self.kernel)] if self.observations.timeline else kernels
        )

    def settings(self) -> dict[str, object]:
        """All of the model that a checkpoint must share with the call that resumes it."""
        observations = self.observations
        beta = normal_prior(self.priors.beta, observations.coefficient_names)
        return observations.model.arguments() | {
            "formula": "".join(observations.formula.split()),
            "lonlat": observations.space.lonlat,
            "units of further coordinates": observations.space.scales,
            "kernel": (self.kernel, self.sample_nu),
            "neighbors": self.neighbors,
            "method": self.method,
            "clustering": self.clustering,
            "priors": vars(self.priors) | {"kind": "Priors", "beta": beta},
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


def require_fit_for_time(kernel: Kernel, clustering: Clustering, dimensions: int) -> None:
    """`dimensions` are those of the points in space."""
    if isinstance(kernel._terms()[0], Spherical) and dimensions > 2:
        raise ValueError(
            "The spherical kernel is a covariance in at most three dimensions, and time would be "
            "a fourth. Project the coordinates, or use another kernel."
        )
    if isinstance(clustering, Leader):
        raise ValueError(
            "time with leader clustering is not supported, because its clusters cannot tell time "
            "from space. Use anchored or exact."
        )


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


def choose_method(
    method: str | None, observations: Observations, kernel: Kernel, priors: Priors
) -> str:
    if len(observations.labels) > support.MAX_PROCESSES:
        raise ValueError(f"A model can have at most {support.MAX_PROCESSES} spatial processes.")
    own = features(observations, priors)
    rows_per_site = len(observations.points) / len(observations.sites)
    repeated = rows_per_site > 3
    if method is None:
        # Under a smooth kernel each w[i] is all but fixed by its neighbours, and a sweep crawls.
        possible = not support.refusal(own, "response")
        method = "response" if kernel._smooth and possible and not repeated else "latent"
    require_choice("method", method, support.METHODS)
    if reason := support.refusal(own, method):
        raise ValueError(reason)
    if method != "latent" and repeated:
        caution(
            f"Sites have {rows_per_site:.0f} rows each, and under method={method!r} those take the "
            "places of neighbours. Use method='latent', or average the rows of each site."
        )
    return method


def features(observations: Observations, priors: Priors) -> dict[str, str]:
    """Those that the model has, each with its name in the user's terms."""
    noise = priors.by_name.get("tau_sq", priors.tau_sq)
    present = {
        support.OTHER_FAMILY: not isinstance(observations.model.family, Gaussian),
        support.VARYING: bool(observations.model.varying),
        support.SEVERAL_RESPONSES: observations.responses.shape[1] > 1,
        support.BETA_PRIOR: priors.beta is not None,
        support.FIXED_NOISE: isinstance(noise, Real | dist.Delta),
        support.HURDLE: bool(observations.model.hurdle),
        support.GROUPS: bool(observations.terms.groups),
        support.UNEVEN_NOISE: bool(observations.model.noise or observations.model.noise_sd),
        support.NONSTATIONARY: observations.model.nonstationary,
        support.TIME: observations.timeline is not None,
        support.LEAST_SQUARES: observations.model.trend is not None,
        support.LINKED_FAMILY: observations.model.family.link is not None,
    }
    family = f"family={observations.model.family.name!r}"
    names = {support.OTHER_FAMILY: family, support.LINKED_FAMILY: family}
    return {feature: names.get(feature, feature) for feature, on in present.items() if on}
