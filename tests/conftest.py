import os
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import Phase, settings

# Shrinking a failure can take minutes, so it is left to whoever looks into one.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")

# Parallel test processes would otherwise each start a thread a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")


def pytest_configure(config):
    """All processes of one run, and no later run, share what they compile."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")


@pytest.fixture(autouse=True)
def _no_remembered_crs():
    """Tests share coordinates, and one's CRS must not be recognised in another's."""
    from cnngp_jax._data.places import crs as lost_crs

    lost_crs._recent.clear()


@pytest.fixture
def x64():
    import jax  # Late, because it reads the settings above on import.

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
