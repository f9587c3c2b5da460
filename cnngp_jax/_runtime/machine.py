"""What this machine allows: its memory, and a home folder that libraries may not write to."""

import logging
import os
import sys
import tempfile
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

import psutil


def memory_limit() -> int:
    """In bytes: the machine's, or less where a container or `ulimit` says so."""
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int((Path("/sys/fs/cgroup") / name).read_text()))
    return min(limit for limit in limits if limit > 0)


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
