"""`draws="auto"`."""

import dense
import numpy as np
import pytest

import cnngp_jax as cn
from cnngp_jax._infer import schedule

TABLE = dense.simulate(60)
SETTINGS = {"neighbors": 5, "chains": 2, "n_jobs": 1, "progress": False, "draws": "auto"}


def fit(**options):
    return cn.fit("z ~ u", TABLE, **SETTINGS | options)


def test_it_stops_soon_after_every_parameter_has_converged_and_agrees_with_a_long_run():
    automatic, long = fit().summary(), fit(draws=3000, seed=1).summary()
    assert 400 <= automatic[["ess_bulk", "ess_tail"]].min(axis=None) < 1200
    assert automatic["r_hat"].max() < 1.01
    error = long["sd"] * np.sqrt(1 / automatic["ess_bulk"] + 1 / long["ess_bulk"])
    assert np.all(np.abs(automatic["mean"] - long["mean"]) < 4 * error)


def test_chains_that_disagree_go_on_to_max_draws_and_warn(monkeypatch):
    monkeypatch.setattr(schedule, "worst_convergence", lambda _: (1000.0, 1.02))
    with pytest.warns(cn.ReliabilityWarning, match="max_draws=350 with an R-hat of 1.020"):
        assert fit(max_draws=350)._record.posterior.beta.shape[1] == 350


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_unsettled_warm_up_grows_and_resumes_to_the_same_draws(monkeypatch, tmp_path):
    monkeypatch.setattr(schedule, "_ENOUGH_IF_GUIDED", np.inf)
    whole, checked = fit(max_draws=50)._record, schedule._checked
    assert whole.continuation.run.warmup == schedule._LENGTHS[-1]

    def interrupted(progress, *rest):
        if progress.run.iteration == 450:
            raise KeyboardInterrupt
        return checked(progress, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(schedule, "_checked", interrupted)
        with pytest.raises(KeyboardInterrupt):
            fit(max_draws=50, checkpoint=tmp_path / "run")
    resumed = fit(max_draws=50, checkpoint=tmp_path / "run")._record
    np.testing.assert_array_equal(resumed.posterior.beta, whole.posterior.beta)
    assert fit(max_draws=50, warmup=120)._record.continuation.run.warmup == 120


@pytest.mark.long
@pytest.mark.parametrize("method", ["response", "conjugate"])
def test_the_other_methods_take_it(method):
    assert fit(method=method).summary()["ess_bulk"].min() > 300


def test_another_word_is_refused():
    with pytest.raises(ValueError, match="a whole number or 'auto'"):
        fit(draws="many")
