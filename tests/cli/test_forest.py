"""From plots and rasters to a map, totals and a report, on the forest that the demo writes."""

import contextlib
import os
import pickle
import shlex
import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
from click.testing import CliRunner

import cnngp_jax as cn
from cnngp_jax._api import new_places
from cnngp_jax._cli import example
from cnngp_jax._cli.main import main
from cnngp_jax._predict import sheet
from cnngp_jax._predict.predictive import OfPredictor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RASTERS = "--covariate ndvi=ndvi.tif --covariate elev=dem.tif"
GIVEN = {"ndvi": "ndvi.tif", "elev": "dem.tif"}
COUNTIES = "--polygons counties.gpkg --regions name --weights area"
MARKUP = "<img src=x onerror=alert(1)>"


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.fixture(scope="module", autouse=True)
def _forest(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("forest")):
        run("demo --write .")
        model = '--formula "agb ~ ndvi + elev" --coords lon lat --crs EPSG:4326'
        run(f"fit plots.csv {model} {RASTERS} --chains 1 --warmup 150 --draws 400 --out fit.nc")
        yield


@pytest.fixture
def _by_windows(monkeypatch):
    monkeypatch.setattr(new_places, "BLOCK_SIZE", 1000)
    monkeypatch.setattr(sheet, "_COARSEST_CELLS", 400)
    monkeypatch.setattr(sheet, "_PATCH_VALUES", 1)


def counties():
    return geopandas.read_file("counties.gpkg").set_index("name")


@pytest.mark.parametrize("windows", [False, True])
def test_the_map_recovers_the_surface_on_the_first_rasters_grid(windows, request):
    if windows:
        request.getfixturevalue("_by_windows")
    truth = example.forest()[1]
    options = f"--target signal --draws 200 {COUNTIES} --regions-out totals.gpkg"
    said = run(f"predict fit.nc {RASTERS} {options} --out map.tif")
    assert f"{np.isnan(truth).sum()} of 19,200" in said
    with rasterio.open("map.tif") as ours, rasterio.open("ndvi.tif") as first:
        assert (ours.crs, ours.transform, ours.shape) == (first.crs, first.transform, first.shape)
        assert ours.descriptions == ("mean", "sd", "lower", "upper")
        assert np.isnan(ours.nodata)
        mean, _, lower, upper = ours.read()
    np.testing.assert_array_equal(np.isnan(mean), np.isnan(truth))
    assert np.nanstd(mean - truth) < 0.4 * np.nanstd(truth)
    assert 0.92 < np.mean(((lower < truth) & (truth < upper))[np.isfinite(truth)]) < 0.99
    totals = geopandas.read_file("totals.gpkg").set_index("name")
    assert totals.geometry.geom_equals(counties().geometry).all()
    cells = geopandas.points_from_xy(*example.GRID.centers(example.GRID.whole).T)
    actual = [np.nansum(truth.ravel()[cells.within(shape)]) for shape in totals.geometry]
    assert np.all(np.abs(totals["total"] - actual) < 3.5 * totals["total_sd"])


@pytest.mark.long
def test_totals_from_windows_agree_with_those_from_one_piece(request):
    fit = cn.load("fit.nc")
    whole = fit.predict(covariates=GIVEN, draws=400).aggregate(counties(), weights="area")
    request.getfixturevalue("_by_windows")
    lazy = fit.predict(covariates=GIVEN, draws=400)
    pieces = lazy.aggregate(counties(), weights="area")
    assert "_law" not in vars(lazy)
    for name in ("total", "total_sd", "total_lower", "total_upper"):
        error = np.hypot(whole["total_mc_error"], pieces["total_mc_error"])
        assert np.all(np.abs(pieces[name] - whole[name]) < 3 * error)
    assert pieces[["n_rows", "n_missing"]].equals(whole[["n_rows", "n_missing"]])
    np.testing.assert_allclose(pieces["covered"], whole["covered"], atol=0.005)
    alone = fit.predict(covariates=GIVEN, draws=400, n_jobs=1).aggregate(counties(), weights="area")
    pd.testing.assert_frame_equal(alone, pieces)


@pytest.mark.usefixtures("_by_windows")
def test_a_windowed_prediction_can_do_all_that_another_can():
    lazy = cn.load("fit.nc").predict(
        covariates=GIVEN, mask=counties()[:1], draws=50, target="signal"
    )
    lazy.save("masked.tif", above=[200])
    frame = lazy.to_frame(above=[200])
    with rasterio.open("masked.tif") as file:
        np.testing.assert_allclose(file.read().reshape(5, -1).T, frame, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(lazy.draws().mean(axis=0), frame["mean"], rtol=1e-5)
    by_label = lazy.aggregate(np.zeros(len(frame)), weights=2)["total_sd"].item()
    assert lazy.aggregate(weights=2)["total_sd"].item() == pytest.approx(by_label, rel=1e-4)
    covered = lazy.aggregate(counties(), weights="area")["covered"]
    assert covered["Alder"] == pytest.approx(1)
    assert covered["Cedar"] < 0.02


@pytest.mark.usefixtures("_by_windows")
def test_an_interrupted_map_leaves_no_file(monkeypatch):
    lazy, before = cn.load("fit.nc").predict(covariates=GIVEN, draws=20), set(os.listdir())
    at, allowed = OfPredictor.at, iter(range(17))

    def interrupted(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return at(*arguments)

    monkeypatch.setattr(OfPredictor, "at", interrupted)
    with pytest.raises(KeyboardInterrupt):
        lazy.save("stopped.tif")
    assert set(os.listdir()) == before


def test_rows_that_fill_a_grid_go_by_the_lattice_to_the_same_map(request, monkeypatch):
    fit, cells = cn.load("fit.nc"), cn.read_table("ndvi.tif").assign(elev=900.0)
    cells = cells[cells["x"] < 590_000].sample(frac=0.9, random_state=0)
    whole = fit.predict(cells, draws=400)
    request.getfixturevalue("_by_windows")
    monkeypatch.setattr(new_places, "_ROWS_A_SITE", 1)
    quick = fit.predict(cells, draws=400)
    assert (bool(whole._settings.sheet), bool(quick._settings.sheet)) == (False, True)
    whole, quick = whole.to_frame(), pickle.loads(pickle.dumps(quick)).to_frame()
    assert ((quick["mean"] - whole["mean"]) / whole["sd"]).pow(2).mean() < 0.02**2
    assert np.log(quick["sd"] / whole["sd"]).abs().max() < 4 / np.sqrt(400)


def test_a_large_map_is_tiled_and_compressed_with_overviews():
    with rasterio.open("ndvi.tif") as file:
        place = {
            "width": 640,
            "height": 480,
            "transform": file.transform * rasterio.Affine.scale(0.25),
        }
        profile, values = file.profile | place, file.read(out_shape=(480, 640))
    with rasterio.open("fine.tif", "w", **profile) as file:
        file.write(values)
    cn.load("fit.nc").predict(covariates=GIVEN | {"ndvi": "fine.tif"}, draws=10).save("large.tif")
    with rasterio.open("large.tif") as file:
        assert (file.block_shapes[0], file.overviews(1)) == ((256, 256), [2, 4])
        assert file.compression is not None
        np.testing.assert_array_equal(np.isnan(file.read(1)), np.isnan(values[0]))


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("predict fit.nc --out a.tif", 2, "Give NEW"),
        ("predict fit.nc --covariate ndvi.tif --out a.tif", 2, "NAME=FILE"),
        ("predict fit.nc --covariate ndvi=ndvi.tif --out a.tif", 1, "no column 'elev'"),
        (f"predict fit.nc {RASTERS} --out dem.tif", 1, "is an input"),
        (f"predict fit.nc {RASTERS} --out a.tif --regions-out a.gpkg", 2, "need --polygons"),
        (f"predict fit.nc {RASTERS} --out a.tif --mask plots.csv", 1, "no geometries"),
        ("demo --write .", 1, "exists already"),
    ],
)
def test_a_mistake_gets_a_message(line, code, message):
    assert message in run(line, code)


@pytest.mark.long
def test_the_report_reads_well_in_a_browser():
    browser_path = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser_path:
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    counties().rename(index={"Alder": MARKUP}).to_file("marked.gpkg")
    regions = COUNTIES.replace("counties", "marked")
    run(f"report fit.nc {RASTERS} {regions} --out report.html")
    flags, requests = ["--disable-background-networking", "--disable-component-update"], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path, args=flags).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"file://{os.path.abspath('report.html')}")
        assert page.locator("h2").all_inner_texts() == [
            *("The map and its uncertainty", "Totals", "Can you trust it?"),
            *(
                "The effect of each covariate",
                "How far the pattern reaches",
                "For the statistician",
            ),
        ]
        assert MARKUP in page.locator("table").first.inner_text()
        assert " km apart" in page.inner_text("body")
        assert page.evaluate("[...document.images].every(each => each.naturalWidth > 200)")
        for width, beside in ((1280, True), (360, False)):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            mean, sd = (page.locator("img").nth(k).bounding_box() for k in (0, 1))
            assert (mean["y"] == sd["y"]) == beside
    assert [url for url in requests if not url.startswith(("data:", "file:"))] == []
