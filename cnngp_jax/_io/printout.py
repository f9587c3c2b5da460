"""What `cnngp summary` prints, kept in a saved fit. Reading it must import nothing slow."""

import json
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

ATTRIBUTE = "cnngp_printout"


class Printout(NamedTuple):
    posterior: str
    checks: str
    cautions: list[str]


def is_saved_fit(path: Path) -> bool:
    import h5py

    with suppress(OSError), h5py.File(path) as file:
        return "cnngp_format" in file.attrs
    return False


def read_printout(path: Path) -> Printout | None:
    """None unless this very version wrote one, since another's checks may differ."""
    import h5py

    with suppress(OSError, LookupError, TypeError, ValueError), h5py.File(path) as file:
        if file.attrs["cnngp_version"] == version("cnngp-jax"):
            return Printout(*json.loads(file.attrs[ATTRIBUTE]))
    return None
