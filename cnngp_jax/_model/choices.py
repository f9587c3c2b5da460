"""What the user chose to fit, and which choices go together."""

import operator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

from cnngp_jax._types import as_tuple, caution, require_choice, require_count
from cnngp_jax.kernels import Exponential, Kernel, Matern, Spherical, SquaredExponential

FAMILIES = ("gaussian", "binomial", "negative_binomial")
METHODS = ("latent", "response", "conjugate")
MAX_FIELDS = 6
_KERNELS = {
    "exponential": Exponential(),
    "matern": Matern(nu=1.0),
    "matern32": Matern(nu=1.5),
    "matern52": Matern(nu=2.5),
    "squared_exponential": SquaredExponential(),
    "spherical": Spherical(),
}


class Model(NamedTuple):
    family: str = "gaussian"
    varying: tuple[str, ...] = ()
    trials: str | int | None = None
    offset: str | None = None


def choose_model(family: str, varying: Any, trials: Any, offset: str | None) -> Model:
    require_choice("family", family, FAMILIES)
    if trials is not None and family != "binomial":
        raise ValueError("trials applies only to family='binomial'.")
    if offset is not None and family != "negative_binomial":
        raise ValueError("offset applies only to family='negative_binomial'.")
    varying = tuple(dict.fromkeys(as_tuple(varying)))
    return Model(
        family,
        varying,
        trials if trials is None or isinstance(trials, str) else require_count("trials", trials, 1),
        offset,
    )


def choose_kernel(
    kernel: str | Kernel, anisotropy: str | None, dimensions: int, lonlat: bool
) -> tuple[Kernel, bool]:
    """Also says whether it was asked for by a name that leaves the smoothness to be sampled."""
    names = [name.strip() for name in kernel.split("+")] if isinstance(kernel, str) else []
    if isinstance(kernel, Kernel):
        terms = kernel._terms()
    else:
        for name in names or [kernel]:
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
        raise ValueError("Anisotropy with lonlat is not supported. Project the coordinates first.")
    chosen._check(dimensions + lonlat)
    return chosen, "matern" in names


def choose_method(
    method: str | None, model: Model, n_responses: int, kernel: Kernel, rows_per_site: float
) -> str:
    features = {
        f"family={model.family!r}": model.family != "gaussian",
        "varying coefficients": bool(model.varying),
        "several responses": n_responses > 1,
    }
    used = [name for name, on in features.items() if on]
    if n_responses > 1 and len(used) > 1:
        raise ValueError(f"Several responses with {used[0]} are not supported.")
    if n_responses + len(model.varying) > MAX_FIELDS:
        raise ValueError(f"A model can have at most {MAX_FIELDS} spatial processes.")
    repeated = rows_per_site > 3
    if method is None:
        # Under a smooth kernel each w[i] is all but fixed by its neighbours, and a sweep crawls.
        return "response" if kernel._smooth and not used and not repeated else "latent"
    require_choice("method", method, METHODS)
    if method != "latent" and used:
        raise ValueError(f"method={method!r} with {used[0]} is not supported; use 'latent'.")
    if method != "latent" and repeated:
        caution(
            f"Sites have {rows_per_site:.0f} rows each, and under method={method!r} those take the "
            "places of neighbours. Use method='latent', or average the rows of each site."
        )
    return method
