"""What this machine allows."""

from contextlib import suppress
from pathlib import Path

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
