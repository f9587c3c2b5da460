"""The same seed gives the same result in one process, in several, and on a Dask cluster."""

import gc
import os
import signal
import threading
from functools import partial

import dense
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

import cnngp_jax as cn
from cnngp_jax._api import result
from cnngp_jax._cli.main import main
from cnngp_jax._infer import runner
from cnngp_jax._predict.stream import Settings
from cnngp_jax._runtime.workers import one_blas_thread, shared_out, sharing_out, side_by_side

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

TABLE = dense.simulate(200).round(6)
DATA, NEW = TABLE[:60], TABLE[60:]
OPTIONS = {"neighbors": 5, "clustering": cn.Anchored(n_clusters=8), "chains": 2, "warmup": 120}
OPTIONS |= {"draws": 200, "progress": False}
assert_equal = partial(pd.testing.assert_frame_equal, check_exact=True)


@pytest.fixture(scope="module")
def fit():
    return cn.fit("z ~ u", DATA, n_jobs=1, **OPTIONS)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(result, "Settings", partial(Settings, block_size=32))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def test_chains_in_threads(fit, capsys):
    other = cn.fit("z ~ u", DATA, n_jobs=2, **OPTIONS | {"progress": True})
    assert_equal(other.summary(), fit.summary())
    assert "320/320" in capsys.readouterr().err


@pytest.mark.long
def test_threads_change_nothing_in_a_large_fit_or_its_map():
    # It is large enough for threads to share the geometry, and for XLA's to split a sum.
    table = pd.DataFrame(np.random.default_rng(0).random((40_001, 3)), columns=["x", "y", "z"])
    options = {"neighbors": 2, "chains": 2, "warmup": 0, "draws": 50, "progress": False}
    table["z"] += np.sin(9 * table["x"] * table["y"])
    fits = {n: cn.fit("z ~ x", table, n_jobs=n, **options) for n in (2, 1)}
    assert_equal(*(fit.summary() for fit in fits.values()))
    assert fits[1].geometry.n_clusters < 10_000
    new = table.assign(x=table["x"] / 3)
    assert_equal(*(fit.predict(new, n_jobs=n).to_frame() for n, fit in fits.items()))


@pytest.mark.usefixtures("small_blocks")
def test_prediction_blocks_in_processes(fit):
    here, there = (fit.predict(TABLE, n_jobs=n_jobs, draws=50) for n_jobs in (1, 2))
    assert_equal(here.to_frame(), there.to_frame())
    np.testing.assert_array_equal(here.draws(), there.draws())


def test_numerics_get_threads_only_where_they_are_allowed():
    def threads_used(_=None):
        return set(shared_out(lambda _: threading.get_ident(), range(4)))

    here = {threading.get_ident()}
    assert threads_used() == here
    with sharing_out(2):
        assert not threads_used() & here
        assert [len(each) for each in shared_out(threads_used, range(3))] == [1, 1, 1]
    assert threads_used() == here


def test_the_limit_on_blas_is_lifted_by_its_last_user_in_any_order():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def user():
        with one_blas_thread():
            yield

    gc.collect()  # Of any generator that another test has left unfinished.
    with threadpool_limits(2, user_api="blas"):
        before, (first, second) = counts(), (user(), user())
        next(first), next(second), first.close()
        assert counts() == {1}
        second.close()
        assert counts() == before


def test_two_tasks_run_side_by_side_and_pass_on_their_errors():
    meeting = threading.Barrier(2, timeout=30)
    assert sorted(side_by_side(meeting.wait, meeting.wait)) == [0, 1]
    for tasks in ((int, {}.popitem), ({}.popitem, int)):
        with pytest.raises(KeyError, match="empty"):
            side_by_side(*tasks)


@pytest.mark.long
def test_a_kernel_defined_on_the_spot_is_fitted_by_workers_and_reloaded(tmp_path):
    class Powered(cn.kernels.Kernel):
        power: float = 0.7

        def profile(self, distance):
            return jnp.exp(-(distance**self.power))

    priors = cn.Priors(by_name={"power": dist.Uniform(0.2, 1.6)})
    options = {"neighbors": 5, "chains": 2, "n_jobs": 2, "progress": False}
    fit = cn.fit("z ~ u", TABLE, kernel=Powered(), priors=priors, **options)
    summary = fit.summary().loc[["power", "phi"]]
    assert np.all(np.abs(summary["mean"] - [1, 4]) < 3.5 * summary["sd"])
    fit.save(tmp_path / "fit.nc")
    loaded, new = cn.load(tmp_path / "fit.nc"), TABLE.assign(x=TABLE["x"] + 0.01)
    assert_equal(fit.predict(new, n_jobs=1).to_frame(), loaded.predict(new, n_jobs=2).to_frame())


@pytest.mark.long
def test_folds_in_processes_pass_their_warnings_on():
    options = {"method": "conjugate", "clustering": cn.Leader(9.0), "folds": 2, "progress": False}
    with pytest.warns(cn.ReliabilityWarning, match="Fold 2: Clustering moved"):
        here, there = (cn.cross_validate("z ~ u", TABLE, n_jobs=n, **options) for n in (1, 2))
    assert_equal(here.predictions, there.predictions)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.long
def test_a_cluster_runs_the_commands(fit, client, tmp_path):
    def run(*arguments):
        before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        outcome = CliRunner().invoke(main, [*arguments, "--scheduler", client.scheduler.address])
        assert outcome.exit_code == 0, outcome.output
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before

    data, new, saved, out = (str(tmp_path / name) for name in ("a.csv", "b.csv", "c.nc", "d.csv"))
    DATA.to_csv(data, index=False)
    NEW.to_csv(new, index=False)
    model = "--formula z~u --neighbors 5 --clusters 8 --chains 2 --warmup 120 --draws 200"
    run("fit", data, *model.split(), "--out", saved)
    assert_equal(cn.load(saved).summary(), fit.summary())
    run("predict", saved, new, "--out", out)
    np.testing.assert_allclose(pd.read_csv(out)["sd"], fit.predict(NEW).to_frame()["sd"])
    run("cv", data, "--formula", "z~u", "--method", "conjugate", "--folds", "2")


@pytest.mark.long
def test_a_worker_killed_in_the_middle_of_a_round_changes_nothing(
    fit, client, tmp_path, monkeypatch
):
    original, marker = runner.advance, tmp_path / "killed"

    def advance(programs, target, chain, start, **rest):
        if start >= 120 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return original(programs, target, chain, start, **rest)

    monkeypatch.setattr(runner, "advance", advance)
    workers = client.run(os.getpid).values()
    with parallel_config(backend="dask", client=client):
        other = cn.fit("z ~ u", DATA, **OPTIONS)
    assert int(marker.read_text()) in workers
    assert_equal(other.summary(), fit.summary())
