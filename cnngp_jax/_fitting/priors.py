"""The user's priors, and how they take the place of defaults."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._families.base import DefaultPrior
from cnngp_jax._kernels.base import is_angle, to_free
from cnngp_jax._kernels.matern import MAX_SMOOTHNESS
from cnngp_jax._sampling.covariance import Prior
from cnngp_jax._sampling.scalar import log_prior_of_free
from cnngp_jax._types import Floats

# A number holds the parameter fixed.
Given: TypeAlias = dist.Distribution | float


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors in the units of the data. Whatever is left out gets a default.

    Each but `beta` and `noise_ratio` takes any NumPyro distribution, or a number to hold the
    parameter fixed. Below, v is the residual variance of least squares, or 2 under a link.

    Args:
        beta: `Normal` (one for all coefficients, or a vector) or `MultivariateNormal`.
            Default: flat, but for coefficients that would run away on separated counts.
        sigma_sq: Default: sigma is exponential with mean sqrt(v), a penalised-complexity prior.
        tau_sq: Default: tau is half-normal with scale sqrt(v).
        phi: Default: log-uniform, from 0.3 over the diameter of the sites to 3 over the spacing
            of the closest tenth.
        nu: The Matern smoothness. Default: the kernel's own, or `LogUniform(0.25, 3)` for
            `kernel="matern"`.
        dispersion: The larger, the less noise. The negative binomial's default is log-uniform, from
            0.001 to where the counts are all but Poisson. For the gamma and the beta, one over its
            root is half-normal.
        noise_ratio: tau_sq / sigma_sq, a number, for `method="conjugate"`. Default: optimised.
        by_name: For single covariance parameters, under their names in `Fit.summary`, such as
            `"phi_2"` or `"sigma_sq[PTC]"`. The arguments above apply to all others of their kind.
    """

    beta: Given | None = None
    sigma_sq: Given | None = None
    tau_sq: Given | None = None
    phi: Given | None = None
    nu: Given | None = None
    dispersion: Given | None = None
    noise_ratio: float | None = None
    by_name: Mapping[str, Given] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.noise_ratio, Real | None):
            raise ValueError("noise_ratio takes a number, not a distribution.")


class UnsavedPrior(NamedTuple):
    """In a loaded fit, stands for a distribution that a name and numbers could not rebuild."""

    name: str


class ProcessPriors(NamedTuple):
    priors: dict[str, Prior]
    guess: dict[str, float]  # a value that each prior allows; the value itself where it is fixed


def resolve(priors: Priors, defaults: Mapping[str, DefaultPrior], label: str) -> ProcessPriors:
    """`defaults` holds a prior and a guess for each parameter of the process with that label."""
    resolved = ProcessPriors({}, {})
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
        for name, prior in vars(priors).items()
        if prior is not None and name not in ("beta", "sigma_sq", "phi", "by_name")
    ]
    unknown = [name for name in given if name not in map(kind, bare)]
    unknown += [name for name in priors.by_name if name not in names]
    if unknown:
        raise ValueError(
            f"There is a prior for {unknown[0]!r}, but only beta and {sorted(names)} take one here."
        )


def _scalar_prior(name: str, prior: Given, guess: float) -> tuple[Prior, float]:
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


def normal_prior(prior: Given | None, names: list[str]) -> tuple[Floats, Floats]:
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
