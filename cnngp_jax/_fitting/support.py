"""What each method cannot do, declared once. The manual's table is made from this."""

from collections.abc import Mapping
from typing import NamedTuple

METHODS = ("latent", "response", "conjugate")
MAX_PROCESSES = 6

OTHER_FAMILY = "a family other than the Gaussian"
VARYING = "varying coefficients"
SEVERAL_RESPONSES = "several responses"
BETA_PRIOR = "a prior on beta"
FIXED_NOISE = "a fixed tau_sq"
HURDLE, GROUPS = "a hurdle", "random intercepts"
UNEVEN_NOISE, NONSTATIONARY, TIME = "noise or noise_sd", "nonstationary", "time"
LEAST_SQUARES, LINKED_FAMILY = "trend='least_squares'", "a family with a link"
REFINEMENTS = (HURDLE, GROUPS, UNEVEN_NOISE, NONSTATIONARY, TIME)


def by_method(name: str) -> str:
    return f"method={name!r}"


class Limit(NamedTuple):
    feature: str
    excludes: tuple[str, ...]
    remedy: str

    @property
    def refusal(self) -> str:
        if self.feature == SEVERAL_RESPONSES:
            return "Several responses with {} are not supported"
        return self.feature + " with {} is not supported"


_NEED_W = (OTHER_FAMILY, VARYING, SEVERAL_RESPONSES, *REFINEMENTS)
LIMITS = (
    Limit(SEVERAL_RESPONSES, (OTHER_FAMILY, VARYING, *REFINEMENTS), "fit each by itself"),
    Limit(LEAST_SQUARES, (LINKED_FAMILY, SEVERAL_RESPONSES, BETA_PRIOR), "leave trend out"),
    Limit(by_method("response"), _NEED_W, "use 'latent'"),
    Limit(by_method("conjugate"), _NEED_W, "use 'latent'"),
    Limit(by_method("conjugate"), (BETA_PRIOR,), "leave it flat"),
    Limit(by_method("conjugate"), (FIXED_NOISE,), "fix noise_ratio instead"),
)


def refusal(features: Mapping[str, str], method: str) -> str | None:
    """Why the method cannot fit this model, if it cannot. `features` gives each one's name."""
    named = {**features, by_method(method): by_method(method)}
    for limit in (limit for limit in LIMITS if limit.feature in named):
        for other in (other for other in limit.excludes if other in named):
            return f"{limit.refusal.format(named[other])}; {limit.remedy}."
    return None
