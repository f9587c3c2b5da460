import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# Parallel test processes would otherwise each start a thread a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def reference_data():
    """Reads a file of the reference data, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CNNGP_DATA", default))

    def read(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is absent; set CNNGP_DATA to the folder of reference data")
        return pd.read_csv(folder / name)

    return read
