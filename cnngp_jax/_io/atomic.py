"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Check a destination before any long computation. Returns it with links followed."""
    resolved = Path(path).expanduser().resolve()
    if not resolved.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder does not exist.")
    if resolved.exists() and not resolved.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
    if not os.access(resolved.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder is read-only.")
    return resolved


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch file beside `path`, which takes its place only if the block succeeds."""
    destination = require_writable(path)
    scratch = destination.with_name(f".{uuid.uuid4().hex[:12]}.part{destination.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(destination)
    finally:
        scratch.unlink(missing_ok=True)
