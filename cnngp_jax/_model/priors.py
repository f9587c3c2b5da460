"""The user's priors, and defaults that follow the units of the data."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._geometry.sites import close_spacing, diameter
from cnngp_jax._sampling.scalar import log_prior_of_log
from cnngp_jax._sampling.target import Prior
from cnngp_jax._types import Array


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors in the units of the data. Whatever is left out gets a default.

    Below, v is the residual variance of least squares.

    Args:
        beta: `Normal` (one for all coefficients, or a vector) or `MultivariateNormal`.
            Default: flat.
        sigma_sq: Any NumPyro distribution on positive numbers, or a number to hold it fixed.
            Default: `InverseGamma(2, v / 2)`.
        tau_sq: Likewise. Default: tau is half-normal with scale sqrt(v).
        phi: Likewise. Default: log-uniform, from 0.3 over the diameter of the sites to 3 over
            the spacing of the closest tenth.
    """

    beta: Any = None
    sigma_sq: Any = None
    tau_sq: Any = None
    phi: Any = None


class Resolved(NamedTuple):
    priors: dict[str, Prior]
    guess: dict[str, float]  # a value that each prior allows; the value itself where it is fixed
    beta_mean: Array
    beta_precision: Array


def resolve_priors(priors: Priors, names: list[str], variance: float, sites: Array) -> Resolved:
    if not isinstance(priors, Priors):
        raise TypeError(f"priors must be a Priors(...) object, not {type(priors).__name__}.")
    slowest, fastest = 0.3 / diameter(sites), 3 / close_spacing(sites)
    resolved = Resolved({}, {}, *_normal_prior(priors.beta, names))
    with jax.enable_x64(True):
        defaults = {
            "sigma_sq": (dist.InverseGamma(2.0, variance / 2), 0.8 * variance),
            "tau_sq": (dist.Gamma(0.5, 0.5 / variance), 0.2 * variance),
            "phi": (dist.LogUniform(slowest, fastest), math.sqrt(slowest * fastest)),
        }
        for name, (default, guess) in defaults.items():
            given = getattr(priors, name)
            prior = default if given is None else given
            resolved.priors[name], resolved.guess[name] = _scalar_prior(name, prior, guess)
    return resolved


def _scalar_prior(name: str, prior: Any, guess: float) -> tuple[Prior, float]:
    if isinstance(prior, dist.Delta) and not prior.shape():
        prior = float(prior.v)
    if isinstance(prior, Real):
        if not 0 < float(prior) < math.inf:
            raise ValueError(f"A fixed {name} must be positive and finite, not {prior}.")
        return None, float(prior)
    if not isinstance(prior, dist.Distribution) or prior.shape() or prior.is_discrete:
        raise TypeError(
            f"The prior for {name} must be a continuous NumPyro distribution of one number, "
            f"or a number, not {prior!r}."
        )
    prior = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), prior)
    if not np.isfinite(_compiled_log_prior(prior, math.log(guess))):
        draws = np.asarray(prior.sample(jax.random.key(0), (200,)))
        if not np.any(draws > 0):
            raise ValueError(f"The prior for {name} must put its mass on positive numbers.")
        guess = float(np.median(draws[draws > 0]))
    return prior, guess


_compiled_log_prior = jax.jit(log_prior_of_log)


def _normal_prior(prior: Any, names: list[str]) -> tuple[Array, Array]:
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
