"""The user's priors, and defaults that follow the units of the data."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._geometry.sites import close_spacing, diameter
from cnngp_jax._kernels.base import Kernel, is_angle, to_free
from cnngp_jax._kernels.matern import MAX_SMOOTHNESS
from cnngp_jax._sampling.scalar import log_prior_of_free
from cnngp_jax._sampling.target import Prior
from cnngp_jax._types import Array


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors in the units of the data. Whatever is left out gets a default.

    Each but `beta` and `noise_ratio` takes any NumPyro distribution, or a number to hold the
    parameter fixed. Below, v is the residual variance of least squares, and 2 for counts.

    Args:
        beta: `Normal` (one for all coefficients, or a vector) or `MultivariateNormal`.
            Default: flat, but for coefficients that would run away on separated counts.
        sigma_sq: Default: sigma is exponential with mean sqrt(v), a penalised-complexity prior.
        tau_sq: Default: tau is half-normal with scale sqrt(v).
        phi: Default: log-uniform, from 0.3 over the diameter of the sites to 3 over the spacing
            of the closest tenth.
        nu: The Matern smoothness. Default: the kernel's own, or `LogUniform(0.25, 3)` for
            `kernel="matern"`.
        dispersion: The negative binomial's r. Default: log-uniform, from 0.001 to where the
            counts are all but Poisson.
        noise_ratio: tau_sq / sigma_sq, a number, for `method="conjugate"`. Default: optimised.
        by_name: For single covariance parameters, under their names in `Fit.summary`, such as
            `"phi_2"` or `"sigma_sq[PTC]"`. The arguments above apply to all others of their kind.
    """

    beta: Any = None
    sigma_sq: Any = None
    tau_sq: Any = None
    phi: Any = None
    nu: Any = None
    dispersion: Any = None
    noise_ratio: float | None = None
    by_name: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.noise_ratio, Real | None):
            raise ValueError("noise_ratio takes a number, not a distribution.")


class UnsavedPrior(NamedTuple):
    """In a loaded fit, stands for a distribution that a name and numbers could not rebuild."""

    name: str


class Resolved(NamedTuple):
    priors: dict[str, Prior]
    guess: dict[str, float]  # a value that each prior allows; the value itself where it is fixed


def resolve(priors: Priors, defaults: dict[str, tuple[Any, float]], label: str) -> Resolved:
    """`defaults` holds a prior and a guess for each parameter of the process with that label."""
    resolved = Resolved({}, {})
    for name, (default, guess) in defaults.items():
        choices = (
            priors.by_name.get(name + label),
            getattr(priors, kind(name), None),
            default,
        )
        prior = next(choice for choice in choices if choice is not None)
        with jax.enable_x64(True):
            resolved.priors[name], resolved.guess[name] = _scalar_prior(name, prior, guess)
    return resolved


def kind(name: str) -> str:
    """`phi` for `part2_phi_1`, and so on."""
    return re.sub(r"^part\d+_|_\d+$", "", name)


def require_used(priors: Priors, names: set[str]) -> None:
    """A prior on a parameter that the model lacks is a mistake."""
    bare = {name.partition("[")[0] for name in names}
    given = [
        name
        for name in ("tau_sq", "nu", "dispersion", "noise_ratio")
        if getattr(priors, name) is not None
    ]
    unknown = [name for name in given if name not in map(kind, bare)]
    unknown += [name for name in priors.by_name if name not in names]
    if unknown:
        raise ValueError(
            f"There is a prior for {unknown[0]!r}, but only beta and {sorted(names)} take one here."
        )


def variance_defaults(variance: float, first_release: bool = False) -> dict[str, tuple[Any, float]]:
    """Both standard deviations have their highest prior density at zero."""
    with jax.enable_x64(True):
        # The square of an exponential variable is Weibull with shape one half.
        process = (
            dist.InverseGamma(2.0, variance / 2) if first_release else dist.Weibull(variance, 0.5)
        )
        return {
            "sigma_sq": (process, 0.8 * variance),
            "tau_sq": (dist.Gamma(0.5, 0.5 / variance), 0.2 * variance),
        }


def dispersion_default(counts: Array, first_release: bool = False) -> tuple[Any, float]:
    """It ends where the large counts have 2% more variance than Poisson ones.

    Beyond that the model hardly changes, and the Polya-Gamma variables grow ever less useful.
    """
    poisson = max(100.0, 50 * np.sum(counts**2) / np.sum(counts))
    with jax.enable_x64(True):
        return dist.Gamma(2.0, 0.1) if first_release else dist.LogUniform(1e-3, poisson), 5.0


def kernel_defaults(kernel: Kernel, sites: Array, sample_nu: bool) -> dict[str, tuple[Any, float]]:
    extent = np.ptp(sites, axis=0)
    extent = np.where(extent > 0, extent, extent.max())

    @cache
    def decays(per_axis: bool) -> tuple[float, float]:
        scaled = sites / extent if per_axis else sites
        return 0.3 / diameter(scaled), 3 / close_spacing(scaled)

    parameters = kernel._parameters()
    defaults, n_parts = {}, len(kernel._terms())
    with jax.enable_x64(True):
        for name, value in list(parameters.items())[1:]:
            if kind(name) == "phi":
                axis, part = re.search(r"phi_(\d+)$", name), re.match(r"part(\d+)", name)
                # Axes may be in units of their own, as space and time are, unless they can turn.
                per_axis = bool(axis) and re.sub(r"phi_\d+$", "angle", name) not in parameters
                slowest, fastest = decays(per_axis)
                unit = extent[int(axis[1]) - 1] if per_axis and axis else 1.0
                # The parts of a sum start apart, the longest range first.
                place = (int(part[1]) if part else 1) / (n_parts + 1)
                guess = slowest * (fastest / slowest) ** place / unit
                defaults[name] = (dist.LogUniform(slowest / unit, fastest / unit), guess)
            elif is_angle(name):
                defaults[name] = (dist.Uniform(-np.pi, np.pi), 0.0)
            elif kind(name) == "ratio":
                defaults[name] = (dist.LogNormal(0.0, 2.0), 1.0)
            elif kind(name) == "nu" and sample_nu:
                defaults[name] = (dist.LogUniform(0.25, 3.0), 1.0)
            else:
                defaults[name] = (float(value), float(value))
    return defaults


def _scalar_prior(name: str, prior: Any, guess: float) -> tuple[Prior, float]:
    least = -math.inf if is_angle(name) else 0
    if isinstance(prior, dist.Delta) and not prior.shape():
        prior = float(prior.v)
    if isinstance(prior, Real):
        if not least < float(prior) < math.inf:
            raise ValueError(f"A fixed {name} must be positive and finite, not {prior}.")
        return None, float(prior)
    if not isinstance(prior, dist.Distribution) or prior.shape() or prior.is_discrete:
        raise TypeError(
            f"The prior for {name} must be a continuous NumPyro distribution of one number, "
            f"or a number, not {prior!r}."
        )
    if kind(name) == "nu" and getattr(prior.support, "upper_bound", math.inf) > MAX_SMOOTHNESS:
        raise ValueError(
            f"The prior for {name} must end at or below {MAX_SMOOTHNESS:g}, as a Uniform can."
        )
    prior = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), prior)
    if not allows(name, prior, guess):
        draws = np.asarray(prior.sample(jax.random.key(0), (200,)))
        if not np.any(draws > least):
            raise ValueError(f"The prior for {name} must put its mass on positive numbers.")
        guess = float(np.median(draws[draws > least]))
    return prior, guess


def allows(name: str, prior: Prior, value: float) -> bool:
    with jax.enable_x64(True):
        density = _compiled_log_prior("angle" * is_angle(name), prior, to_free(name, value))
    return bool(np.isfinite(density))


_compiled_log_prior = jax.jit(log_prior_of_free, static_argnums=0)


def normal_prior(prior: Any, names: list[str]) -> tuple[Array, Array]:
    """The mean and precision of beta."""
    p = len(names)
    if prior is None:
        return np.zeros(p), np.zeros((p, p))
    shape = prior.shape() if isinstance(prior, dist.Distribution) else ()
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    if not isinstance(prior, dist.Normal | dist.MultivariateNormal):
        raise TypeError(
            f"The prior for beta must be Normal, MultivariateNormal or None (flat), not {prior!r}."
        )
    if shape not in ((), (p,)):
        raise ValueError(f"The prior for beta has shape {shape}, but the coefficients are {names}.")
    mean = np.broadcast_to(np.asarray(prior.loc, dtype=np.float64), (p,))
    if isinstance(prior, dist.Normal):
        return mean, np.diag(np.broadcast_to(np.asarray(prior.scale, np.float64) ** -2, (p,)))
    inverse_root = np.linalg.inv(np.asarray(prior.scale_tril, dtype=np.float64))
    return mean, inverse_root.T @ inverse_root
