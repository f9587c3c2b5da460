"""Any family under another link: its eta is turned into that of the family's usual one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from scipy.special import log_expit, ndtri_exp

from cnngp_jax._gp.kernel import library_for
from cnngp_jax._model.families.base import Given, Known, Likelihood
from cnngp_jax._model.families.links import IDENTITY, LOG, LOGIT, Link
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.support import HostGiven
from cnngp_jax._model.families.wrapped import Wrapped
from cnngp_jax._model.parameters import Table
from cnngp_jax._runtime.types import Array, Floats


class Route(NamedTuple):
    """Between an eta and that of the `usual` link. `there` may be traced."""

    usual: Link
    there: Callable[[Any], Any]
    back: Callable[[Floats], Floats]


def _exp(eta: Array) -> Any:
    return library_for(eta).exp(library_for(eta).minimum(eta, 300))


def _log_softplus(eta: Array) -> Any:
    xp = library_for(eta)
    return xp.where(eta < -30, eta, xp.log(xp.logaddexp(0, xp.maximum(eta, -30))))


def _log_expm1_exp(eta: Array) -> Any:
    """Past 6 the chance is one to 175 digits, and the odds go on in a straight line."""
    xp = library_for(eta)
    rate = xp.exp(xp.clip(eta, -30, 6))
    return rate + xp.log(-xp.expm1(-rate)) + eta - xp.clip(eta, -30, 6)


def _probit_odds(eta: Array) -> Any:
    special: Any = scipy.special if library_for(eta) is np else jax.scipy.special
    return special.log_ndtr(eta) - special.log_ndtr(-eta)


def _cauchit_odds(eta: Array) -> Any:
    xp = library_for(eta)
    return xp.log(xp.arctan2(1.0, -eta) / xp.arctan2(1.0, eta))


USUAL = {"identity": IDENTITY, "log": LOG, "logit": LOGIT}
ROUTES = {
    "log": Route(IDENTITY, _exp, np.log),
    "softplus": Route(LOG, _log_softplus, lambda x: _exp(x) + np.log(-np.expm1(-_exp(x)))),
    "probit": Route(LOGIT, _probit_odds, lambda x: np.sign(x) * -ndtri_exp(log_expit(-np.abs(x)))),
    "cloglog": Route(LOGIT, _log_expm1_exp, _log_softplus),
    "cauchit": Route(LOGIT, _cauchit_odds, lambda x: np.tan(np.pi / 2 * np.tanh(x / 2))),
}


def with_link(family: Likelihood, name: str | None) -> Likelihood:
    if name is None:
        return family
    own = family.linked(name)
    suitable = [each for each, link in USUAL.items() if link == family.link]
    suitable += [each for each, route in ROUTES.items() if route.usual == family.link]
    if name not in suitable:
        raise ValueError(
            f"link must be one of {suitable} for family={family.name!r}, not {name!r}. Only those "
            "give a possible mean for every value of a spatial process."
        )
    return own or (family if name == suitable[0] else Relinked(family, name))


@dataclass(frozen=True)
class Relinked(Wrapped):
    route: str

    def __post_init__(self) -> None:
        super().__post_init__()
        usual, there, back = ROUTES[self.route]
        link = Link(
            lambda y: back(usual.forward(y)), lambda x: usual.inverse(there(x)), usual.bounded
        )
        vars(self).update(link=LOG if self.route == "log" else link)

    def _there(self, eta: Any) -> Any:
        return ROUTES[self.route].there(eta)

    def _back(self, usual: Floats, least: Floats | float) -> Floats:
        """A measurement may lie below any mean that a logarithm allows."""
        return ROUTES[self.route].back(np.maximum(usual, least) if self.inner.additive else usual)

    def _slope(self, eta: Floats) -> Floats:
        return np.asarray(self._there(eta + 1e-3) - self._there(eta - 1e-3)) / 2e-3 + 1e-300

    def parameters(self, y: Floats, variance: float) -> Table:
        return self.inner.parameters(y, float(y.var()) if self.inner.additive else variance)

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return self.inner.log_density(y, self._there(eta), given)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        return self.inner.moments(self._there(eta), given)

    def chance(self, y: Array, eta: Array, given: Given) -> Array:
        return self.inner.chance(y, self._there(eta), given)

    def log_tail(self, y: Array, eta: Array, given: Given, side: Array) -> Array | None:
        return self.inner.log_tail(y, self._there(eta), given, side)

    def host_log_density(self, y: Floats, eta: Floats, given: HostGiven) -> Floats:
        return self.inner.host_log_density(y, self._there(eta), given)

    def working_response(self, y: Floats, known: HostGiven) -> Floats:
        return self._back(self.inner.working_response(y, known), 0.1 * np.abs(y).mean())

    def pooled(self, y: Floats, known: Known) -> float:
        usual = self.inner.pooled(y, known._replace(offset=0 * y))
        return float(self._back(np.asarray(usual), 0.1 * np.abs(y).mean()) - known.offset.mean())

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        return {}

    def doubt_of_noise(self, y: Floats, trend: Floats, noise_variance: float) -> str | None:
        return None

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        return self.inner.cdf(y, self._there(eta), given, upper)

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        usual, width = self.inner.transition(y, given)
        center = self._back(usual, width)
        return Transition(center, width / self._slope(center))

    def typical(self, mean: Floats, sd: Floats, given: HostGiven) -> tuple[Floats, Floats]:
        return self.inner.typical(self._there(mean), sd * self._slope(mean), given)

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        return self.inner.simulate(rng, self._there(eta), given)

    def signal(self, eta: Floats, given: HostGiven) -> Floats:
        return self.inner.signal(self._there(eta), given)

    def predictor_variance(self, draws: Floats) -> Floats:
        return draws.var(axis=1)
