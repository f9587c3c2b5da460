"""Bayesian spatial regression with the clustered nearest-neighbour Gaussian process.

The public names are listed in `__init__.pyi`. They load on first use, so that the command line's
help and worker processes start quickly.
"""

import gc

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # Imports make many objects and no garbage, so collecting it would only slow them.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return _load(name)
    finally:
        if not gc.get_freeze_count():  # This moves them to the oldest generation, unexamined.
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()
