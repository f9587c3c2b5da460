"""The two promises: a released program keeps working, and a released file keeps opening."""

import json
import shutil
from pathlib import Path

import frozen
import numpy as np
import pandas as pd
import pytest

import cnngp_jax as cn
from cnngp_jax._io.saved.description import describe

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

FOLDER = Path(__file__).parents[1] / "fixtures" / "2b5f0cd"
TABLE = pd.read_csv(FOLDER / "data.csv")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SAMPLED = [name for name, (_, options, _) in frozen.MODELS.items() if "method" not in options]


def load(name):
    return cn.load(FOLDER / f"{name}.nc")


def priors_of(fit):
    covariances, *others = fit._record.priors
    return describe(([(each.priors, each.variance_prior) for each in covariances], *others), None)


def assert_as_released(name, fit):
    summary, prediction = (pd.DataFrame(**EXPECTED[name][key]) for key in ("summary", "prediction"))
    pd.testing.assert_frame_equal(fit.summary()[list(summary)], summary, rtol=1e-6)
    assert fit.clustering_cost().to_dict() == EXPECTED[name]["clustering_cost"]
    frame = frozen.predict(name, fit, TABLE).to_frame()[list(prediction)]
    # The ends of a count's interval are whole numbers, which a finer integral may move by one.
    slack = [0, 0, 1, 1] if "binomial" in name else 0
    assert np.all(np.abs(frame - prediction) <= 0.01 * prediction[["sd"]].to_numpy() + slack)


@pytest.mark.parametrize("name", frozen.MODELS)
def test_a_released_fit_summarises_and_predicts_as_it_did_also_when_saved_again(name, tmp_path):
    assert_as_released(name, load(name))
    load(name).save(tmp_path / "again.nc")
    assert_as_released(name, cn.load(tmp_path / "again.nc"))


@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.long
def test_a_released_fit_extends_under_the_priors_that_it_had(name):
    fit = load(name)
    longer = fit.extend(30, n_jobs=1, progress=False)
    before, after = fit._record.scalar_draws()[1], longer._record.scalar_draws()[1]
    np.testing.assert_allclose(after[:, :20], before, rtol=1e-9)
    assert after.shape[1] == 30
    assert np.isfinite(after).all()
    assert np.all(np.ptp(after[:, 20:, 0], axis=1) > 0)
    assert priors_of(longer) == priors_of(fit)


@pytest.mark.parametrize("name", frozen.CHECKPOINTS)
@pytest.mark.long
def test_a_released_checkpoint_resumes_under_the_priors_that_it_had(name, tmp_path):
    path, stopped = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path), frozen.CHECKPOINTS[name]
    with pytest.warns(cn.DataNotice, match=f"at iteration {stopped}"):
        resumed = frozen.fit(name, TABLE, draws=frozen.CHECKPOINT_DRAWS, checkpoint=path)
    draws, saved = resumed._record.scalar_draws()[1], load(name)
    assert draws.shape[1] == frozen.CHECKPOINT_DRAWS
    assert np.isfinite(draws).all()
    assert priors_of(resumed) == priors_of(saved)
    if stopped > frozen.SHORT["warmup"]:
        np.testing.assert_allclose(draws[:, :20], saved._record.scalar_draws()[1], rtol=1e-6)
    # The file has been written again by now, in the present format.
    with pytest.warns(cn.DataNotice, match="Resuming"):
        again = frozen.fit(name, TABLE, draws=frozen.CHECKPOINT_DRAWS + 1, checkpoint=path)
    assert priors_of(again) == priors_of(saved)


def test_no_released_name_argument_default_flag_or_column_is_gone():
    released = set((FOLDER / "surface.txt").read_text().splitlines())
    assert released - frozen.surface(load("anchored"), load("binomial"), TABLE) == set()
