"""The two promises: a released program keeps working, and a released file keeps opening."""

import json
import shutil
from pathlib import Path

import frozen
import numpy as np
import pandas as pd
import pytest

import cnngp_jax as cn
from cnngp_jax._saved.description import describe

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = ("2b5f0cd", "970125c", "format_3")
EXPECTED = {
    f"{release}/{name}": results
    for release in RELEASES
    for name, results in json.loads((FIXTURES / release / "expected.json").read_text()).items()
}
SAMPLED = [each for each in EXPECTED if "method" not in frozen.MODELS[Path(each).name][1]]
STOPPED = [each for each in EXPECTED if (FIXTURES / f"{each}.checkpoint").exists()]
# Each has its upgrade step in CHANGELOG.md.
CHANGED_DEFAULTS = {
    "cnngp_jax.CNNGPRegressor(lonlat=False)",
    "cnngp_jax.Fit.predict(back_transform=False)",
    "cnngp_jax.Prediction.aggregate(weights=1.0)",
    "cnngp_jax.Prediction.change(weights=1.0)",
    "cnngp_jax.fit(family='gaussian')",
}


def load(fixture, path=None):
    own = {"family": frozen.OWN} if fixture.endswith("/own") else {}
    return cn.load(path or FIXTURES / f"{fixture}.nc", **own)


def priors_of(fit):
    """As text, without the last digits, which depend on how a prior was computed."""
    described = [
        describe(
            (
                {name: each.prior for name, each in table.items()},
                [each[2:] for each in forms],
                beta,
            ),
            None,
        )
        for table, forms, beta in (part.priors for part in fit._fitted.parts.values())
    ]
    return json.loads(json.dumps(described), parse_float=lambda text: f"{float(text):.10g}")


def assert_as_released(fixture, fit):
    expected, path = EXPECTED[fixture], FIXTURES / fixture
    summary, prediction = (pd.DataFrame(**expected[key]) for key in ("summary", "prediction"))
    pd.testing.assert_frame_equal(fit.summary()[list(summary)], summary, rtol=1e-6)
    assert fit.clustering_cost().to_dict() == expected["clustering_cost"]
    frame = frozen.predict(path.name, fit, path.parent).to_frame()[list(prediction)]
    # The ends of a count's interval are whole numbers, which a finer integral may move by one.
    slack = [0, 0, 1, 1] if np.all(prediction["upper"] % 1 == 0) else 0
    # That release took the logarithm of a raster after interpolating it, and not before.
    share = 0.03 if fixture == "970125c/transformed_raster" else 0.01
    assert np.all(np.abs(frame - prediction) <= share * prediction[["sd"]].to_numpy() + slack)


@pytest.mark.parametrize("fixture", EXPECTED)
def test_a_released_fit_summarises_and_predicts_as_it_did(fixture):
    assert_as_released(fixture, load(fixture))


@pytest.mark.parametrize("fixture", EXPECTED)
@pytest.mark.long
def test_a_released_fit_is_the_same_when_saved_again(fixture, tmp_path):
    load(fixture).save(tmp_path / "again.nc")
    assert_as_released(fixture, load(fixture, tmp_path / "again.nc"))


@pytest.mark.parametrize("fixture", SAMPLED)
@pytest.mark.long
def test_a_released_fit_extends_under_the_priors_that_it_had(fixture):
    fit = load(fixture)
    longer = fit.extend(30, n_jobs=1, progress=False)
    before, after = fit._fitted.scalar_draws()[1], longer._fitted.scalar_draws()[1]
    # The coefficients of a least-squares trend are drawn afresh.
    kept = slice(2 * fixture.endswith("least_squares"), None)
    np.testing.assert_allclose(after[:, :20, kept], before[..., kept], rtol=1e-9)
    assert after.shape[1] == 30
    assert np.isfinite(after).all()
    assert np.all(np.ptp(after[:, 20:, 0], axis=1) > 0)
    assert priors_of(longer) == priors_of(fit)


@pytest.mark.parametrize("fixture", STOPPED)
@pytest.mark.long
def test_a_released_checkpoint_resumes_under_the_priors_that_it_had(fixture, tmp_path):
    folder, name = (FIXTURES / fixture).parent, Path(fixture).name
    for file in folder.glob(f"{name}.checkpoint*"):
        shutil.copy(file, tmp_path)
    path, stopped = tmp_path / f"{name}.checkpoint", frozen.CHECKPOINTS[name]
    with pytest.warns(cn.DataNotice, match=f"at iteration {stopped}"):
        resumed = frozen.fit(name, folder, draws=frozen.CHECKPOINT_DRAWS, checkpoint=path)
    draws, saved = resumed._fitted.scalar_draws()[1], load(fixture)
    assert draws.shape[1] == frozen.CHECKPOINT_DRAWS
    assert np.isfinite(draws).all()
    assert priors_of(resumed) == priors_of(saved)
    if stopped > frozen.SHORT["warmup"]:
        np.testing.assert_allclose(draws[:, :20], saved._fitted.scalar_draws()[1], rtol=1e-6)
    # The file has been written again by now, in the present format.
    with pytest.warns(cn.DataNotice, match="Resuming"):
        again = frozen.fit(name, folder, draws=frozen.CHECKPOINT_DRAWS + 1, checkpoint=path)
    assert priors_of(again) == priors_of(saved)


def test_a_released_geometry_is_that_of_its_fit():
    saved, fit = cn.Geometry.load(FIXTURES / "format_3/geometry.npz"), load("format_3/anchored")
    kernel, w = cn.kernels.Exponential(phi=5.0), np.sin(np.arange(saved.n_sites))
    assert saved.n_clusters == fit.geometry.n_clusters
    assert cn.CNNGP(saved, kernel).log_prob(w) == cn.CNNGP(fit.geometry, kernel).log_prob(w)


@pytest.mark.parametrize("release", RELEASES)
def test_no_released_name_argument_default_flag_or_column_is_gone(release):
    released = set((FIXTURES / release / "surface.txt").read_text().splitlines())
    fits = load(f"{release}/anchored"), load(f"{release}/binomial")
    gone = released - frozen.surface(*fits, frozen.read(FIXTURES / release))
    assert gone == CHANGED_DEFAULTS & released
