"""What is done with a fit: files, regions, scores and cross-validation."""

from pathlib import Path

import dense
import geopandas
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats
from scipy.spatial.distance import pdist
from scipy.special import logsumexp

import cnngp_jax as cn
from cnngp_jax._io.writing import chunks as output_chunks
from cnngp_jax._runtime.machine import import_quietly

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
SITES = np.random.default_rng(0).random((30, 2))
DATA = dense.simulate(34, points=np.vstack([SITES, SITES[:4]]))
GRID = pd.DataFrame(np.indices((5, 4)).reshape(2, -1).T / 4 + 0.01, columns=["x", "y"]).assign(
    u=1.0
)


def dense_covariance(table):
    """Of y, with a prior on beta so wide as to be flat."""
    points, trend = table[["x", "y"]], 1e6 * (1 + np.outer(table["u"], table["u"]))
    return dense.covariance(points, points, 1, 4) + 0.2 * np.eye(len(table)) + trend


@pytest.fixture(scope="module")
def fit():
    options = {"priors": cn.Priors(phi=4, sigma_sq=1, tau_sq=0.2), "neighbors": 29, "chains": 2}
    return cn.fit("z ~ u", DATA, crs="EPSG:28992", draws=4000, n_jobs=1, progress=False, **options)


def test_regional_totals_equal_the_dense_gps(fit):
    prediction, weights = fit.predict(GRID, neighbors=60, draws=1000), 1 + GRID["y"]
    table = prediction.aggregate(np.where(GRID["x"] < 0.6, "west", "east"), weights=weights)
    covariance = dense_covariance(pd.concat([DATA, GRID]))
    kriging = np.linalg.solve(covariance[:34, :34], covariance[:34, 34:]).T
    summation = (weights * (GRID["x"] < 0.6)).to_numpy()
    total = summation @ kriging @ DATA["z"]
    sd = np.sqrt(summation @ (covariance[34:, 34:] - kriging @ covariance[:34, 34:]) @ summation)
    west = table.loc["west"]
    assert abs(west["total"] - total) < 4 * sd / np.sqrt(1000)
    assert abs(west["total_sd"] - sd) < 4 * sd / np.sqrt(2000)
    assert abs(west["total_upper"] - total - 1.96 * sd) < 4 * 2.7 * sd / np.sqrt(1000)
    assert west["mean"] == pytest.approx(west["total"] / summation.sum())
    boxes = [shapely.box(0, 0, 0.6, 1), shapely.box(0.6, 0, 2, 1)]
    polygons = geopandas.GeoSeries(boxes, ["west", "east"], crs=28992).to_crs(4326)
    by_polygon = prediction.aggregate(polygons, weights=weights).sort_index()
    np.testing.assert_allclose(by_polygon.drop(columns="covered"), table.drop(columns="covered"))
    with pytest.raises(ValueError, match="joint=True"):
        fit.predict(GRID, joint=False).aggregate(np.zeros(20))


def test_pointwise_log_likelihood_gives_the_exact_leave_one_out_densities(fit):
    inference = fit.to_arviz(log_likelihood=True)
    pointwise = inference["log_likelihood"]["y"].to_numpy().reshape(-1, 34)
    precision = np.linalg.inv(dense_covariance(DATA))
    expected = stats.norm(0, np.diag(precision) ** -0.5).logpdf(
        precision @ DATA["z"] / np.diag(precision)
    )
    ratios = np.exp(-pointwise)
    error = ratios.std(axis=0) / ratios.mean(axis=0) / np.sqrt(len(ratios))
    assert np.all(np.abs(-logsumexp(-pointwise, 0, 1 / len(ratios)) - expected) < 4.5 * error)
    assert abs(np.sum(import_quietly("arviz").loo(inference, pointwise=True).pareto_k > 0.7)) <= 1


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet", "a.nc", "a.tif", "rows.nc"])
def test_saved_predictions_read_back_the_same(fit, tmp_path, monkeypatch, name):
    monkeypatch.setattr(output_chunks, "_ROWS_AT_ONCE", 7)
    new = DATA[:20] if name == "rows.nc" else GRID.sample(frac=0.9, random_state=0)
    prediction = fit.predict(new)
    prediction.save(tmp_path / name, quantiles=[0.1], above=[3])
    expected = new[["x", "y"]].join(prediction.to_frame(quantiles=[0.1], above=[3]))
    table = cn.read_table(tmp_path / name).reset_index(drop=True).dropna()[list(expected)]
    ours, theirs = (t.round({"x": 9, "y": 9}).sort_values(["x", "y"]) for t in (table, expected))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-30)
    assert name.count(".csv") or "Amersfoort" in table.attrs["crs"]


def test_an_xarray_grid_comes_back_as_a_grid(fit):
    grid = GRID.set_index(["x", "y"]).to_xarray()
    mean = fit.predict(grid).to_frame().to_xarray()["mean"]
    np.testing.assert_allclose(mean, fit.predict(GRID).to_frame()["mean"].to_numpy().reshape(5, 4))


def test_values_on_a_grid_line_up_whatever_the_order_of_its_axes(fit):
    axes = {"x": np.linspace(0, 1, 5), "y": np.linspace(0, 1, 4)}
    grid = xr.DataArray(np.arange(20.0).reshape(4, 5), axes, ("y", "x"), name="u")
    prediction = fit.predict(grid, target="signal")
    mean = prediction.to_frame().to_xarray()["mean"].transpose("y", "x")
    for same in (mean, mean.T, mean.to_numpy()):
        assert prediction.score(same)["mae"] == 0


def test_warns_when_plain_regression_wins(fit):
    prediction, line = fit.predict(GRID), np.polyfit(DATA["u"], DATA["z"], 1)
    plain = np.polyval(line, GRID["u"])
    assert prediction.baseline_score(plain)["mae"] < 1e-12
    with pytest.warns(cn.ReliabilityWarning, match="Plain regression predicts these rows better"):
        prediction.score(plain)


def test_a_reloaded_fit_predicts_identically_and_opens_in_arviz(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = cn.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.predict(GRID).draws(), fit.predict(GRID).draws())
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    assert (loaded.timings, loaded.waic().tolist()) == (fit.timings, fit.waic().tolist())
    assert import_quietly("arviz").from_netcdf(str(tmp_path / "fit.nc"))["posterior"][
        "beta"
    ].shape == (
        2,
        4000,
        2,
    )


def test_a_version_1_file_still_opens_whole():
    loaded, expected = cn.load(FIXTURES / "format_1.nc"), pd.read_csv(FIXTURES / "format_1.csv")
    frame = loaded.predict(expected, joint=False, back_transform=True).to_frame()
    np.testing.assert_allclose(frame, expected[list(frame)], rtol=2e-3)
    assert loaded.geometry.n_clusters == 4
    kl = loaded.geometry.kl_divergence(loaded.geometry.clustering.kernel)
    assert kl < 1e-12


def test_bad_fit_files_are_clear_errors(fit, tmp_path):
    path = tmp_path / "fit.nc"

    def edited(edit):
        fit.save(path)
        with h5netcdf.File(path, "a") as file:
            edit(file)
        return path

    def inject(file):
        attrs = file["cnngp_jax"].attrs
        attrs["description"] = attrs["description"].replace(
            "z ~ u", f"z ~ open('{tmp_path}/ran', 'w')"
        )

    with pytest.raises(ValueError, match="not allowed"):
        cn.load(edited(inject))
    assert not (tmp_path / "ran").exists()
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        cn.load(edited(lambda file: file.attrs.update(cnngp_format=99)))
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match="cut off"):
        cn.load(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write(b"half")
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_folds_are_balanced_whole_hexagons():
    points = np.random.default_rng(0).random((3000, 2))
    tests = [test for _, test in cn.HexagonalKFold(5).split(points)]
    assert sorted(np.concatenate(tests)) == list(range(3000))
    assert all(abs(len(test) - 600) < 20 for test in tests)
    # With as many folds as hexagons, each fold is one, whose long diagonal is 2 / sqrt(3) widths.
    counts = [n for n in range(20, 45) if has_folds(points, n)]
    cells = [test for _, test in cn.HexagonalKFold(max(counts), hexagons=5).split(points)]
    assert 0.21 < max(pdist(points[cell]).max(initial=0) for cell in cells) < 0.231


def test_folds_of_features_follow_their_geometry():
    points = np.random.default_rng(0).random((200, 2))
    features = geopandas.GeoDataFrame(
        {"a": 1.0, "b": np.arange(200)}, geometry=shapely.points(points)
    )
    ours, expected = (next(cn.HexagonalKFold(hexagons=5).split(X))[1] for X in (features, points))
    np.testing.assert_array_equal(ours, expected)


def has_folds(points, count):
    try:
        return bool(list(cn.HexagonalKFold(count, hexagons=5).split(points)))
    except ValueError:
        return False


def test_cross_validation_predicts_each_fold_from_the_others():
    data = DATA.rename(index="r{}".format)
    options = {"priors": cn.Priors(phi=4, sigma_sq=1, tau_sq=0.2), "chains": 1, "neighbors": 29}
    validation = cn.cross_validate("z ~ u", data, folds=2, n_jobs=1, progress=False, **options)
    scores, rows = validation.scores, validation.predictions
    assert list(scores.index) == ["spatial model", "plain regression"]
    pd.testing.assert_series_equal(rows["observed"], data["z"], check_names=False)
    held, covariance = (rows["fold"] == 1).to_numpy(), dense_covariance(data)
    expected = covariance[held][:, ~held] @ np.linalg.solve(
        covariance[~held][:, ~held], data["z"][~held]
    )
    assert np.all(np.abs(rows["mean"][held] - expected) < 4 * rows["sd"][held] / np.sqrt(500))
