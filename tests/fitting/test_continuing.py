"""Checkpoints, extension and min_ess: however a run is cut up, its draws are the same."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import dense
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from click.testing import CliRunner

import cnngp_jax as cn
from cnngp_jax._cli.main import main
from cnngp_jax._infer import runner, schedule
from cnngp_jax._model.parameters import Parameter
from cnngp_jax._parts.single import Single
from cnngp_jax._saved import checkpoint as checkpoints
from cnngp_jax._saved import fit_file
from cnngp_jax._saved.description import describe, restore
from cnngp_jax._saved.priors import describe_prior, restore_prior

pytestmark = pytest.mark.filterwarnings(
    "ignore::cnngp_jax.ReliabilityWarning", "ignore::cnngp_jax.DataNotice"
)

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = dense.simulate(60).round(6)
# The anchor is far off, so the warm-up has to move it.
FAR_OFF = cn.Anchored(cn.kernels.Exponential(phi=60), n_clusters=np.int64(8))


def quick_fit(data=DATA, formula="z ~ u", **options):
    defaults = {"neighbors": 5, "clustering": FAR_OFF, "chains": 2, "warmup": 120, "draws": 600}
    return cn.fit(formula, data, progress=False, **defaults | {"n_jobs": 1} | options)


def assert_same_draws(first, second):
    first, second = (dict(vars(fit._record.posterior)) for fit in (first, second))
    jax.tree.map(np.testing.assert_allclose, first.pop("w_moments"), second.pop("w_moments"))
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.fixture(scope="module")
def whole():
    return quick_fit()


def interrupt_at(monkeypatch, iteration):
    def advance(programs, target, chain, start, **rest):
        if start >= iteration:
            raise KeyboardInterrupt
        return original(programs, target, chain, start, **rest)

    original = runner.advance
    monkeypatch.setattr(runner, "advance", advance)
    monkeypatch.setattr(runner, "_SHORTEST_ROUND", 1e-6)


def test_resuming_after_interruptions_gives_the_same_draws(whole, tmp_path, monkeypatch):
    assert whole.geometry.clustering.kernel.phi < 30
    for iteration in (24, 70, 300):
        with monkeypatch.context() as patch:
            interrupt_at(patch, iteration)
            patch.setattr(checkpoints, "_PATIENCE", 1e9)
            with pytest.raises(KeyboardInterrupt):
                quick_fit(checkpoint=tmp_path / "run")
    with pytest.warns(cn.DataNotice, match="at iteration 320"):
        assert_same_draws(quick_fit(checkpoint=tmp_path / "run"), whole)


def test_a_finished_checkpoint_goes_on_to_more_draws(whole, tmp_path):
    quick_fit(draws=100, checkpoint=tmp_path / "run")
    assert_same_draws(quick_fit(checkpoint=tmp_path / "run"), whole)


@pytest.mark.parametrize(
    ("options", "difference"),
    [
        ({"data": DATA.assign(z=DATA["z"] + 1e-6 * (DATA.index == 7))}, "data"),
        ({"data": DATA.assign(x=DATA["y"], y=DATA["x"])}, "data"),
        ({"formula": "z ~ exp(u)"}, "formula"),
        ({"priors": cn.Priors(phi=dist.Uniform(1, 9))}, "priors"),
        ({"priors": cn.Priors(beta=dist.Normal(0, 9))}, "priors"),
        ({"clustering": "exact"}, "clustering"),
        ({"seed": 1, "chains": 3}, "chains, seed"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_kept(tmp_path, options, difference):
    path = shutil.copy(FIXTURES / "format_1.checkpoint", tmp_path)
    with pytest.raises(ValueError, match=f"differs in {difference}\\."):
        quick_fit(checkpoint=path, **options)
    assert Path(path).read_bytes() == (FIXTURES / "format_1.checkpoint").read_bytes()


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "format_1.checkpoint", tmp_path)
    with np.load(path) as stored:
        before = [values for values in stored.values() if values.shape == (2, 130)]
    with pytest.warns(cn.DataNotice, match="at iteration 130"):
        sigma_sq = quick_fit(checkpoint=path, draws=50)._record.posterior.parameters["sigma_sq"]
    assert sigma_sq.shape == (2, 50)
    assert any(np.array_equal(values[:, 120:], sigma_sq[:, :10]) for values in before)


@pytest.mark.parametrize("damage", ["text", "cut", "flipped"])
def test_a_file_that_is_no_checkpoint_is_refused_and_kept(tmp_path, damage):
    sound = (FIXTURES / "format_1.checkpoint").read_bytes()
    flipped = sound[:500] + bytes([sound[500] ^ 1]) + sound[501:]
    content = {"text": b"x,y\n1,2\n", "cut": sound[:-900], "flipped": flipped}[damage]
    (tmp_path / "run").write_bytes(content)
    with pytest.raises(ValueError, match="not a checkpoint, or is damaged"):
        quick_fit(checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == content


def test_an_extended_fit_equals_a_longer_one_also_from_a_file(whole, tmp_path):
    short = quick_fit(draws=100)
    short.save(tmp_path / "short.nc")
    for fit in (short, cn.load(tmp_path / "short.nc")):
        assert_same_draws(fit.extend(np.int32(600), n_jobs=1, progress=False), whole)
    assert short._record.posterior.beta.shape[1] == 100
    with pytest.raises(ValueError, match="counts the 100 made so far"):
        short.extend(50)


@pytest.mark.long
def test_min_ess_samples_until_it_is_reached_or_capped(whole):
    def least(fit):
        return fit.summary()[["ess_bulk", "ess_tail"]].min().min()

    fit = quick_fit(draws=50, min_ess=120)
    assert least(fit) >= 120 > least(quick_fit(draws=50))
    assert_same_draws(fit, quick_fit(draws=fit._record.posterior.beta.shape[1]))
    with pytest.warns(cn.ReliabilityWarning, match="stopped at max_draws=600"):
        assert_same_draws(quick_fit(draws=50, min_ess=10**6, max_draws=600), whole)
    with pytest.raises(ValueError, match="needs min_ess"):
        quick_fit(max_draws=900)


def test_another_data_set_of_the_same_shape_is_not_compiled_for(whole, monkeypatch):
    def compile_programs(*arguments):
        executables.append(original(*arguments))
        return executables[-1]

    original, executables = schedule.compile_programs, []
    monkeypatch.setattr(schedule, "compile_programs", compile_programs)
    quick_fit(draws=1)
    quick_fit(dense.simulate(60, seed=1), draws=1, clustering=cn.Anchored(n_clusters=11))
    assert len({id(executable) for executable in executables}) == 1


def test_a_smoothness_held_by_name_keeps_its_form_in_a_file():
    leaf = cn.kernels.Matern(nu=1.0)._with({"nu": 1.5})
    for kernel in (leaf, cn.kernels.Matern(nu=1.5), leaf + cn.kernels.Exponential()):
        assert restore(describe(kernel, None), {})._parameters() == kernel._parameters()


class OwnPrior(dist.LogNormal):
    pass


@pytest.mark.parametrize(
    "prior",
    [
        dist.InverseGamma(2.0, 0.5),
        dist.LogUniform(0.25, 8.0),
        dist.HalfCauchy(2.0),
        dist.LogNormal(1.0, 0.5),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.TruncatedCauchy(1.0, 2.0, low=0.0, high=5.0),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_priors_survive_a_file(prior):
    restored = restore_prior(describe_prior(prior))
    np.testing.assert_allclose(restored.log_prob(1.5), prior.log_prob(1.5), rtol=1e-6)


def test_a_prior_that_no_file_can_hold_stops_only_extension(whole, tmp_path):
    priors = whole._record.priors
    table = priors.parameters | {"sigma_sq": Parameter(OwnPrior(0.0, 1.0), 1.0)}
    cn.Fit(Single({"": replace(whole._record, priors=priors._replace(parameters=table))})).save(
        tmp_path / "fit.nc"
    )
    loaded = cn.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(whole.summary())
    with pytest.raises(ValueError, match="cannot hold the prior OwnPrior"):
        loaded.extend(700)


@pytest.mark.long
def test_the_command_resumes_after_being_killed_and_extends(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    out, kept = tmp_path / "fit.nc", tmp_path / "fit.nc.checkpoint"
    command = f"fit {tmp_path}/data.csv --formula z~u --neighbors 5 --clusters 8 --chains 2"
    command = [*command.split(), "--warmup", "120", "--jobs", "1", "--out", str(out)]
    script = "from cnngp_jax._cli.main import main; main()"
    with subprocess.Popen([sys.executable, "-c", script, *command, "--draws", "6000"]) as process:
        while process.poll() is None and not (kept.exists() and kept.stat().st_size > 60_000):
            time.sleep(0.02)
        os.kill(process.pid, signal.SIGKILL)
    assert not out.exists()
    result = CliRunner().invoke(main, [*command, "--draws", "6000"])
    assert "Resuming" in result.stderr
    assert not kept.exists()
    CliRunner().invoke(main, ["extend", str(out), "--draws", "6050", "--out", str(out)])
    assert_same_draws(cn.load(out), quick_fit(clustering=cn.Anchored(n_clusters=8), draws=6050))


@pytest.fixture
def left_in_file(tmp_path, monkeypatch):
    monkeypatch.setattr(fit_file, "_MANY_SITES", 1)
    quick_fit(draws=100).save(path := tmp_path / "large.nc")
    return path, cn.load(path)


def test_a_large_fit_predicts_without_its_geometry_and_outlives_its_file(whole, left_in_file):
    path, loaded = left_in_file
    loaded.predict(DATA.assign(x=DATA["x"] + 0.01), calibrate=False)
    assert not loaded._record.geometries._items
    path.unlink()
    assert_same_draws(loaded.extend(600, n_jobs=1, progress=False), whole)
    assert pickle.loads(pickle.dumps(loaded)).geometry.n_sites == whole.geometry.n_sites


def test_a_large_fit_can_be_saved_over_its_own_file(left_in_file):
    path, loaded = left_in_file
    loaded.save(path)
    assert repr(cn.load(path)) == repr(loaded)


def test_a_large_fit_refuses_what_was_written_into_its_file_since(whole, left_in_file, tmp_path):
    path, loaded = left_in_file
    whole.save(tmp_path / "other.nc")
    shutil.copyfile(tmp_path / "other.nc", path)
    with pytest.raises(ValueError, match="written over since it was loaded"):
        loaded.extend(600)
