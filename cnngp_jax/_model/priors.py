"""The user's priors, and how they take the place of defaults."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._gp.profiles import MAX_SMOOTHNESS
from cnngp_jax._model.parameters import Parameter, Scale, Table, kind_of
from cnngp_jax._runtime.types import Floats

# A number holds the parameter fixed.
Stated: TypeAlias = dist.Distribution | float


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
        by_name: For single parameters, under their names in `Fit.summary`, such as
            `"phi_2"` or `"sigma_sq[PTC]"`. The arguments above apply to all others of their kind.
    """

    beta: Stated | None = None
    sigma_sq: Stated | None = None
    tau_sq: Stated | None = None
    phi: Stated | None = None
    nu: Stated | None = None
    dispersion: Stated | None = None
    noise_ratio: float | None = None
    by_name: Mapping[str, Stated] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.noise_ratio, Real | None):
            raise ValueError("noise_ratio takes a number, not a distribution.")

    def _names(self) -> set[str]:
        """Of the arguments and parameters that have a prior."""
        given = {name: each for name, each in vars(self).items() if name != "by_name"}
        return {name for name, each in (given | dict(self.by_name)).items() if each is not None}


class UnsavedPrior(NamedTuple):
    """In a loaded fit, stands for a distribution that a name and numbers could not rebuild."""

    name: str


def resolve(given: Priors, defaults: Table, by_kind: bool = True) -> Table:
    """A prior by name comes first, then any `by_kind` of parameter, and then the default."""
    table = dict(defaults)
    for name, default in defaults.items():
        stated = given.by_name.get(name)
        if stated is None and by_kind:
            stated = getattr(given, kind_of(name), None)
        if stated is not None and default.scale is not Scale.DERIVED:
            with jax.enable_x64(True):
                table[name] = _with_prior(name, default, stated)
    return table


def require_used(given: Priors, table: Table, others: Collection[str]) -> None:
    """A prior on a parameter that the model lacks is a mistake."""
    names = {name for name, each in table.items() if each.scale is not Scale.DERIVED}
    kinds = {"beta", "phi", *others, *map(kind_of, names)}
    for name in sorted(given._names()):
        if name not in (names if name in given.by_name else kinds):
            raise ValueError(
                f"There is a prior for {name!r}, but only beta and {sorted(names)} take one here."
            )


def _with_prior(name: str, default: Parameter, stated: Stated) -> Parameter:
    (least, most), allowed = default.scale.ends, _ALLOWED[default.scale]
    if isinstance(stated, dist.Delta) and not stated.shape():
        stated = float(stated.v)
    if isinstance(stated, Real):
        if not least < float(stated) < most:
            raise ValueError(f"A fixed {name} must be {allowed} and finite, not {stated}.")
        return default._replace(prior=None, guess=float(stated))
    if not isinstance(stated, dist.Distribution) or stated.shape() or stated.is_discrete:
        raise TypeError(
            f"The prior for {name} must be a continuous NumPyro distribution of one number, "
            f"or a number, not {stated!r}."
        )
    if kind_of(name) == "nu" and getattr(stated.support, "upper_bound", np.inf) > MAX_SMOOTHNESS:
        raise ValueError(
            f"The prior for {name} must end at or below {MAX_SMOOTHNESS:g}, as a Uniform can."
        )
    own = default._replace(prior=jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), stated))
    if own.allows(own.guess) and np.isfinite(_log_prior(own, own.to_free(own.guess))):
        return own
    draws = np.asarray(stated.sample(jax.random.key(0), (200,)))
    if not (inside := (least < draws) & (draws < most)).any():
        raise ValueError(f"The prior for {name} must put its mass on {allowed} numbers.")
    return own._replace(guess=float(np.median(draws[inside])))


_ALLOWED = {Scale.POSITIVE: "positive", Scale.REAL: "real", Scale.CORRELATION: "between -1 and 1"}
_log_prior = jax.jit(Parameter.log_prior)


def normal_prior(prior: Stated | None, names: list[str]) -> tuple[Floats, Floats]:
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
