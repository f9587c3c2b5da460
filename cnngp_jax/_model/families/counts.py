"""Counts: of successes in known trials, of events, and of events known to be above zero.

Each gives its log density in eta itself, which stays finite where the mean underflows, and leaves
out the factorials that no sampler needs. Tests hold them to their `distribution`.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special as traced
from numpyro.distributions import Distribution
from scipy.special import betainc, betaln, expit, gammainc, gammaincc, gammaln, logit, logsumexp

from cnngp_jax._model.families.amounts import Beta, dispersion_parameter
from cnngp_jax._model.families.base import Given, Known, Likelihood
from cnngp_jax._model.families.links import LOG, LOGIT
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.support import COUNTS, SUCCESSES, HostGiven
from cnngp_jax._model.families.wrapped import Wrapped
from cnngp_jax._model.parameters import Parameter, Table, prior
from cnngp_jax._runtime.types import Array, Floats

# In a draw above zero, a negative binomial of this dispersion stands for the Poisson.
_POISSON = 1e9

# The derivative of JAX's own takes a logarithm, at five times the cost.
_softplus = jax.custom_jvp(lambda odds: jax.nn.softplus(odds))

_softplus.defjvps(lambda tangent, _, odds: tangent * jax.nn.sigmoid(odds))


@dataclass(frozen=True)
class Successes(Likelihood):
    support, link, has_trials = SUCCESSES, LOGIT, True

    def working_response(self, y: Floats, known: HostGiven) -> Floats:
        return logit((y + 0.25) / (known["trials"] + 0.5))

    def pooled(self, y: Floats, known: Known) -> float:
        return float(logit(y.sum() / known.columns["trials"].sum()) - known.offset.mean())

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        a, b = (np.maximum(each, 0) + 0.5 for each in (y + 0.2, given["trials"] - y))
        blur = 1 + given["trials"] / given.get("dispersion", np.inf)
        return Transition(np.log(a / b), np.minimum(np.sqrt((1 / a + 1 / b) * blur), 1))


@dataclass(frozen=True)
class Binomial(Successes):
    name = "binomial"

    def distribution(self, eta: Array, given: Given) -> Distribution:
        return dist.BinomialLogits(eta, given["trials"], validate_args=False)

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return y * eta - given["trials"] * _softplus(eta)

    def log_constant(self, y: Floats, given: HostGiven) -> Floats:
        with np.errstate(all="ignore"):
            return -np.log1p(given["trials"]) - betaln(y + 1, given["trials"] - y + 1)

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        return _odds_cdf(y, given["trials"] - y, eta, upper)

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        return rng.binomial(np.asarray(given["trials"], int), expit(eta)).astype(np.float64)


@dataclass(frozen=True)
class BetaBinomial(Successes):
    """Each row's chance is beta, so that its trials correlate by 1 / (1 + dispersion)."""

    name, noise_parameter = "beta_binomial", "dispersion"

    def distribution(self, eta: Array, given: Given) -> Distribution:
        shapes = (given["dispersion"] * jax.nn.sigmoid(side * eta) + 1e-100 for side in (1, -1))
        return dist.BetaBinomial(*shapes, given["trials"], validate_args=False)

    def parameters(self, y: Floats, variance: float) -> Table:
        if y.max() < 2:
            raise ValueError(
                "family='beta_binomial' needs rows with several trials and several successes. "
                "Give trials, or use family='binomial'."
            )
        return {"dispersion": dispersion_parameter(0.5)}

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        chance = Beta().simulate(rng, eta, given)
        return rng.binomial(np.asarray(given["trials"], int), chance).astype(np.float64)


@dataclass(frozen=True)
class Events(Likelihood):
    """Counts with no upper bound."""

    support, link = COUNTS, LOG

    def positive_part(self) -> Likelihood:
        return ZeroTruncated(self)

    def log_constant(self, y: Floats, given: HostGiven) -> Floats:
        return -gammaln(y + 1)

    def pooled(self, y: Floats, known: Known) -> float:
        return float(np.log(y.sum()) - logsumexp(known.offset))

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        counts, size = np.clip(y, 0, 1e300) + 0.7, given.get("dispersion", np.inf)
        center = np.log(counts * np.minimum(size, 1))
        return Transition(center, np.minimum(np.sqrt(1 / counts + 1 / size), 1))

    def predictor_variance(self, draws: Floats) -> Floats:
        """No more than lets the normal's exponential overshoot the draws' by chance.

        Zeros bound a log mean from above only, and its long lower tail would inflate the mean.
        """
        ratios = np.exp(np.minimum(draws - draws.mean(axis=1, keepdims=True), 300))
        most = ratios.mean(axis=1) + 3 * ratios.std(axis=1) / np.sqrt(ratios.shape[1])
        return np.minimum(draws.var(axis=1), 2 * np.log(np.maximum(most, 1)))


@dataclass(frozen=True)
class Poisson(Events):
    name = "poisson"

    def distribution(self, eta: Array, given: Given) -> Distribution:
        return dist.Poisson(jnp.exp(eta), validate_args=False)

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return y * eta - jnp.exp(eta)

    def doubt_of_noise(self, y: Floats, trend: Floats, noise_variance: float) -> str | None:
        """The first term bounds the variance of a working response, by Poincare's inequality.

        The second allows for zeros, which cannot follow the trend down.
        """
        counting = np.mean(y * np.log((y + 0.5) / np.maximum(y - 0.5, 0.5)) ** 2)
        expected = counting + np.mean((y == 0) * (trend - trend.mean()) ** 2)
        if noise_variance < 1.2 * expected:
            return None
        return (
            f"The counts are overdispersed: neighbours differ with at least "
            f"{noise_variance / expected:.1f} times the variance of Poisson counts, which w will "
            "have to imitate. Use family='negative_binomial'."
        )

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        return (gammainc if upper else gammaincc)(np.maximum(y + 1, 0), np.exp(eta))

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        return rng.poisson(np.exp(eta)).astype(np.float64)


@dataclass(frozen=True)
class NegativeBinomial(Events):
    """With a mean mu and a variance mu + mu^2 / dispersion."""

    name, noise_parameter = "negative_binomial", "dispersion"

    def distribution(self, eta: Array, given: Given) -> Distribution:
        return dist.NegativeBinomial2(jnp.exp(eta), given["dispersion"], validate_args=False)

    def parameters(self, y: Floats, variance: float) -> Table:
        """The prior ends where the large counts have 2% more variance than Poisson ones."""
        poisson = max(100.0, 50 * float(np.sum(y**2) / np.sum(y)))
        return {"dispersion": Parameter(prior(dist.LogUniform, 1e-3, poisson), 5.0)}

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        size = given["dispersion"]
        odds, ways = eta - jnp.log(size), traced.gammaln(y + size) - traced.gammaln(size)
        return y * odds - (y + size) * _softplus(odds) + jnp.where(y > 0, ways, 0)

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        """The log of a count has a variance of about 1 / mean + 1 / dispersion."""
        excess = noise_variance - float(np.mean(1 / (y + 1)))
        return {"dispersion": 1 / max(excess, 1 / (float(y.mean()) + 5))}

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        return _odds_cdf(y, given["dispersion"], eta - np.log(given["dispersion"]), upper)

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        size = given["dispersion"]
        return rng.poisson(rng.gamma(size, np.exp(eta) / size)).astype(np.float64)


@dataclass(frozen=True)
class ZeroTruncated(Wrapped):
    """eta and the parameters are those of the `inner` family."""

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(support=COUNTS._replace(low=1), signal_needs_noise=True)

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        density = self.inner.log_density(y, eta, given) - jnp.log(self._chance_of_any(eta, given))
        return jnp.where(y < 1, -jnp.inf, density)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        (mean, variance), chance = self.inner.moments(eta, given), self._chance_of_any(eta, given)
        return mean / chance, (variance + mean**2) / chance - (mean / chance) ** 2

    def chance(self, y: Array, eta: Array, given: Given) -> Array:
        more = (1 - self.inner.chance(y, eta, given)) / self._chance_of_any(eta, given)
        return 1 - jnp.minimum(more, 1)

    def signal(self, eta: Floats, given: HostGiven) -> Floats:
        return self.host_moments(eta, given)[0]

    def eta_of(self, signal: Floats, given: HostGiven) -> Floats:
        """The log of the mean's excess over one rises nearly as eta does."""
        eta = wanted = np.log(np.maximum(signal - 1, 1e-6))
        for _ in range(8):
            eta = eta + wanted - np.log(np.maximum(self.signal(eta, given) - 1, 1e-12))
        return eta

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        more = self.inner.cdf(y, eta, given, True) / self._host_chance_of_any(eta, given)
        more = np.where(y < 1, 1 + 0 * eta, np.minimum(more, 1))
        return more if upper else 1 - more

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        """As events in a unit of time: the first one's time, given that it comes, and the rest."""
        size = given.get("dispersion", _POISSON)
        hazard = -np.log1p(-rng.random(eta.shape) * self._host_chance_of_any(eta, given))
        scale = size * np.exp(-eta)
        first = np.minimum(scale * np.expm1(hazard / size), 1)
        return 1.0 + rng.poisson(rng.gamma(size + 1, 1 / (scale + first)) * (1 - first))

    def _chance_of_any(self, eta: Array, given: Given) -> Array:
        return -jnp.expm1(self.inner.log_density(jnp.zeros(()), eta, given))

    def _host_chance_of_any(self, eta: Floats, given: HostGiven) -> Floats:
        return np.maximum(-np.expm1(self.inner.host_log_density(np.zeros(()), eta, given)), 1e-300)


def _odds_cdf(y: Floats, failures: Floats, log_odds: Floats, upper: bool) -> Floats:
    """More than y successes come before so many failures as a beta variable is below the chance."""
    a, b = np.maximum(y + 1, 0), np.maximum(failures, 0)
    inside = betainc(a, b, expit(log_odds)) if upper else betainc(b, a, expit(-log_odds))
    return np.where((a > 0) & (b > 0), inside, 1.0 * ((a == 0) == upper) + 0 * log_odds + 0 * y)
