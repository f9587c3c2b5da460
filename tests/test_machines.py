"""Machines unlike a developer's."""

import gc
import os
import subprocess
import sys
import warnings
from functools import partial

import jax.extend.backend
import joblib
import numpy as np
import pytest

from cnngp_jax._runtime.workers import workers
from cnngp_jax._runtime.xla import host_jit

SCRIPT = """
import os, warnings
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpyro
numpyro.set_host_device_count(3)
import numpy as np, pandas as pd, cnngp_jax as cn
warnings.simplefilter("ignore", cn.ReliabilityWarning)
table = pd.DataFrame(np.random.default_rng(0).random((60, 3)), columns=["x", "y", "z"])
options = dict(neighbors=2, chains=2, warmup=0, draws=20, progress=False)
alone, shared = (cn.fit("z ~ 1", table, n_jobs=n, **options) for n in (-1, 2))
assert alone.summary().equals(shared.summary())
cn.plots.maps(shared.predict(table))
print(shared.waic().notna().all())
"""


@pytest.mark.long
def test_one_core_several_devices_and_no_home_to_write_to(tmp_path):
    (tmp_path / "home").touch()  # Nothing can be made under a file, not even by root.
    ours = ("JAX_", "XDG_", "MPL", "PJRT_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=environment | {"HOME": str(tmp_path / "home")},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_only_what_all_tasks_share_goes_to_shared_memory(tmp_path):
    shared, counts = np.ones(10_000), []
    with joblib.parallel_config(max_nbytes="10K", temp_folder=str(tmp_path)), workers(2) as pool:
        for step in range(3):
            tasks = [partial(np.dot, np.full(10_000, step + k)) for k in range(2)]
            assert list(pool.run(tasks, shared)) == [10_000 * step, 10_000 * (step + 1)]
            counts.append(len(list(tmp_path.rglob("*.pkl"))))
    assert counts == [1, 1, 1]


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_worker_that_grows_is_replaced_without_a_word():
    def grow(size):
        import sys
        import time

        sys.kept = np.ones(size)
        time.sleep(1.1)
        return os.getpid()

    with warnings.catch_warnings(record=True) as caught, workers(2) as pool:
        found = set(pool.run(partial(grow, size) for size in [1, 1, *[45_000_000] * 4, 1, 1]))
    assert len(found) > 2
    assert not caught


def test_programs_for_many_shapes_are_not_all_kept():
    backend, doubled = jax.extend.backend.get_backend(), host_jit(lambda values: 2 * values)
    before = len(backend.live_executables())
    assert all(np.asarray(doubled(np.ones(size))).sum() == 2 * size for size in range(1, 101))
    gc.collect()
    assert len(backend.live_executables()) - before < 60
