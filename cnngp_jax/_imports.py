"""Import libraries that write to the home folder, or complain that they cannot."""

import logging
import os
import sys
import tempfile
import warnings
from importlib import import_module
from types import ModuleType


def import_quietly(module: str) -> ModuleType:
    """For Matplotlib, and for ArviZ 0.23, which notes in a file that it has announced 1.0."""
    if module in sys.modules:
        return import_module(module)
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            try:
                return import_module(module)
            except OSError:
                return _import_with_scratch_cache(module)
    finally:
        logger.setLevel(level)


def _import_with_scratch_cache(module: str) -> ModuleType:
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        try:
            return import_module(module)
        finally:
            del os.environ["XDG_CACHE_HOME"]
            os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})
