"""Bayesian spatial regression with the clustered nearest-neighbour Gaussian process."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cnngp_jax import kernels as kernels
    from cnngp_jax._approximation.anchored import Anchored as Anchored
    from cnngp_jax._approximation.exact import Exact as Exact
    from cnngp_jax._approximation.geometry import Geometry as Geometry
    from cnngp_jax._approximation.geometry import build_geometry as build_geometry
    from cnngp_jax._approximation.leader import Leader as Leader
    from cnngp_jax._distribution import CNNGP as CNNGP
    from cnngp_jax._model.fitting import fit as fit
    from cnngp_jax._model.prediction import Prediction as Prediction
    from cnngp_jax._model.priors import Priors as Priors
    from cnngp_jax._model.result import Fit as Fit
    from cnngp_jax._types import DataNotice as DataNotice
    from cnngp_jax._types import ReliabilityWarning as ReliabilityWarning

# Names load on first use, so that the command line's help and worker processes start quickly.
_HOMES = {
    "Anchored": "_approximation.anchored",
    "CNNGP": "_distribution",
    "DataNotice": "_types",
    "Exact": "_approximation.exact",
    "Fit": "_model.result",
    "Geometry": "_approximation.geometry",
    "Leader": "_approximation.leader",
    "Prediction": "_model.prediction",
    "Priors": "_model.priors",
    "ReliabilityWarning": "_types",
    "build_geometry": "_approximation.geometry",
    "fit": "_model.fitting",
    "kernels": "kernels",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    return module if name == _HOMES[name] else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
