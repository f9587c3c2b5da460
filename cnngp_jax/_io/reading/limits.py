"""How large a file may be. Each reader asks before it allocates."""

from cnngp_jax._runtime.machine import memory_limit

MAX_TEXT_BYTES = 2**30
MAX_ARCHIVE_BYTES = 2**33
MAX_SHEET_CELLS = 200_000_000
MAX_RASTER_VALUES = 100_000_000
MAX_GRID_CELLS = 200_000_000


def require_at_most(count: int, limit: int, unit: str, remedy: str) -> None:
    if count > limit:
        raise ValueError(f"it has {count:,} {unit}, and the limit is {limit:,}; {remedy}")


def require_text_size(size: int) -> None:
    if size > MAX_TEXT_BYTES:
        raise ValueError("it holds over 1 GiB of text; convert it to Parquet")


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > (memory := memory_limit()):
        raise ValueError(
            f"its {what} need about {size / 1e9:,.1f} GB, and the limit is the "
            f"{memory / 1e9:,.1f} GB of memory here; {remedy}"
        )
