"""Bayesian spatial regression with the clustered nearest-neighbour Gaussian process."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cnngp_jax import kernels as kernels
    from cnngp_jax import plots as plots
    from cnngp_jax._api.estimator import CNNGPRegressor as CNNGPRegressor
    from cnngp_jax._api.fitting import fit as fit
    from cnngp_jax._api.folds import HexagonalKFold as HexagonalKFold
    from cnngp_jax._api.prediction import Prediction as Prediction
    from cnngp_jax._api.reading import read_table as read_table
    from cnngp_jax._api.result import Fit as Fit
    from cnngp_jax._api.result import load as load
    from cnngp_jax._api.validation import CrossValidation as CrossValidation
    from cnngp_jax._api.validation import cross_validate as cross_validate
    from cnngp_jax._approximation.anchored import Anchored as Anchored
    from cnngp_jax._approximation.exact import Exact as Exact
    from cnngp_jax._approximation.geometry import Geometry as Geometry
    from cnngp_jax._approximation.geometry import build_geometry as build_geometry
    from cnngp_jax._approximation.leader import Leader as Leader
    from cnngp_jax._fitting.priors import Priors as Priors
    from cnngp_jax._numpyro.blocks import gibbs_block as gibbs_block
    from cnngp_jax._numpyro.blocks import krige as krige
    from cnngp_jax._numpyro.distribution import CNNGP as CNNGP
    from cnngp_jax._numpyro.kernel import GibbsKernel as GibbsKernel
    from cnngp_jax._types import DataNotice as DataNotice
    from cnngp_jax._types import ReliabilityWarning as ReliabilityWarning

# Names load on first use, so that the command line's help and worker processes start quickly.
_HOMES = {
    "Anchored": "_approximation.anchored",
    "CNNGP": "_numpyro.distribution",
    "CNNGPRegressor": "_api.estimator",
    "CrossValidation": "_api.validation",
    "DataNotice": "_types",
    "Exact": "_approximation.exact",
    "Fit": "_api.result",
    "Geometry": "_approximation.geometry",
    "GibbsKernel": "_numpyro.kernel",
    "HexagonalKFold": "_api.folds",
    "Leader": "_approximation.leader",
    "Prediction": "_api.prediction",
    "Priors": "_fitting.priors",
    "ReliabilityWarning": "_types",
    "build_geometry": "_approximation.geometry",
    "cross_validate": "_api.validation",
    "fit": "_api.fitting",
    "gibbs_block": "_numpyro.blocks",
    "kernels": "kernels",
    "krige": "_numpyro.blocks",
    "load": "_api.result",
    "plots": "plots",
    "read_table": "_api.reading",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Imports make many objects and no garbage, so collecting it would only slow them.
    collecting = gc.isenabled()
    gc.disable()
    try:
        module = import_module(f"{__name__}.{_HOMES[name]}")
    finally:
        if collecting:
            gc.enable()
    return module if name == _HOMES[name] else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
