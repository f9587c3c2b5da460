import subprocess
import sys

import dense
import numpy as np
import pandas as pd
import pytest
import rasterio
from click.testing import CliRunner

import cnngp_jax as cn
from cnngp_jax._cli.main import main


def run(*arguments):
    return CliRunner().invoke(
        main, [str(argument) for argument in arguments], catch_exceptions=False
    )


@pytest.mark.long
def test_demo_beats_plain_regression_and_saves_a_map(tmp_path):
    result = run("demo", "--draws", 100, "--out", tmp_path / "map.png")
    assert result.exit_code == 0
    lines = result.stdout.splitlines()
    ours, plain = (
        float(next(line for line in lines if line.startswith(name)).split()[-5])
        for name in ("spatial model", "plain regression")
    )
    assert ours < 0.7 * plain
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Samples whose names and labels look like markup and formulas, a grid, and a saved fit."""
    folder = tmp_path_factory.mktemp("cli")
    table = dense.simulate(60).rename(columns={"u": "<b>$u^$", "x": "=1+1"})
    table.assign(z=np.exp(table["z"] / 4)).to_csv(folder / "data.csv", index=False)
    x, y = np.indices((6, 5)).reshape(2, -1) / 5
    grid = {"=1+1": x, "y": y, "<b>$u^$": x - y, "zone": np.where(x < 0.5, "=2+2", "<i>")}
    pd.DataFrame(grid)[1:].to_csv(folder / "grid.csv", index=False)
    result = run(
        "fit", *MODEL, folder / "data.csv", "--out", folder / "fit.nc", "--crs", "EPSG:28992"
    )
    assert result.exit_code == 0, result.output
    return folder


MODEL = [
    *("--formula", "log(z) ~ `<b>$u^$`", "--chains", 1, "--warmup", 100, "--draws", 100),
    *("--prior", "phi=LogUniform(1, 20)", "--neighbors", 5, "--clusters", 8),
    *("--coords", "=1+1", "y"),
]


def test_summary_needs_no_jax_and_says_what_the_whole_fit_would(folder, monkeypatch):
    script = "import sys; from cnngp_jax._cli.main import main; sys.modules['jax'] = None; main()"
    command = [sys.executable, "-c", script, "summary", folder / "fit.nc"]
    quick = subprocess.run(command, capture_output=True, text=True, check=True)
    monkeypatch.setattr("cnngp_jax._cli.fit.read_printout", lambda _: None)
    whole = run("summary", folder / "fit.nc")
    assert (quick.stdout, quick.stderr) == (whole.stdout, whole.stderr)


def test_summary_repeats_the_posterior_and_its_warnings(folder):
    result = run("summary", folder / "fit.nc")
    assert "sigma_sq" in result.stdout
    assert "effective draws" in result.stderr


def test_predict_writes_a_geotiff_and_regions_whose_labels_stay_text(folder):
    outputs = ("--out", folder / "map.tif", "--regions-out", folder / "zones.csv")
    options = ("--back-transform", "--above", 2, "--regions", "zone", "--weights", 4)
    assert run("predict", folder / "fit.nc", folder / "grid.csv", *outputs, *options).exit_code == 0
    grid = pd.read_csv(folder / "grid.csv")
    expected = cn.load(folder / "fit.nc").predict(grid, back_transform=True).to_frame(above=[2])
    with rasterio.open(folder / "map.tif") as raster:
        assert raster.crs.to_epsg() == 28992
        assert raster.descriptions == tuple(expected)
        np.testing.assert_allclose(
            list(raster.sample(grid[["=1+1", "y"]].to_numpy())), expected, rtol=1e-5
        )
        assert np.isnan(next(raster.sample([(0, 0)]))).all()
    zones = pd.read_csv(folder / "zones.csv")
    assert list(zones["zone"]) == ["<i>", "'=2+2"]
    np.testing.assert_allclose(zones["total"].sum(), 4 * expected["mean"].sum())


def test_predict_scores_new_values_beside_plain_regression(folder):
    pd.read_csv(folder / "grid.csv").assign(z=np.arange(29)).to_csv(folder / "new.csv")
    result = run("predict", folder / "fit.nc", folder / "new.csv", "--out", folder / "new_out.csv")
    assert "plain regression" in result.stdout
    assert "log(z) is not a number in line 2," in result.stderr
    assert (folder / "new_out.csv").read_text().startswith("'=1+1,y,mean,sd,lower,upper,scale\n")
    again = run("predict", folder / "fit.nc", folder / "data.csv", "--out", folder / "old_out.csv")
    assert "plain regression" not in again.stdout


def test_cv_and_report_make_one_page_in_which_names_stay_text(folder):
    options = ("--method", "conjugate", "--folds", 2, "--jobs", 1, "--out", folder / "cv.csv")
    result = run("cv", folder / "data.csv", *MODEL, *options)
    assert "plain regression" in result.stdout
    inputs = ("--new", folder / "grid.csv", "--cv", folder / "cv.csv", "--show-plots")
    assert run("report", folder / "fit.nc", *inputs, "--out", folder / "page.html").exit_code == 0
    page = (folder / "page.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 9
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert "plain regression" in page


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("fit data.csv --formula h~y --coords y --out fit.nc", 1, "no column 'h'"),
        ("fit data.csv --formula z~y --out data.csv", 1, "is an input"),
        ("fit data.csv --formula z~y --out nowhere/fit.nc", 1, "folder does not exist"),
        ("fit data.csv --formula z~y --out fit.nc --where y=7", 1, "No row"),
        ("fit data.csv --formula z~y --out fit.nc --prior phi=exit(1)", 2, "cannot use"),
        ("fit data.csv --formula z~y --out fit.nc --radius 2", 2, "only to --clustering leader"),
        ("fit absent.csv --formula z~y --out fit.nc", 2, "does not exist"),
        ("summary data.csv", 1, "not a saved fit"),
        ("predict fit.nc data.csv --out map.tif", 1, "regular grid"),
        ("predict fit.nc grid.csv --out map.png", 1, "must end in"),
        ("predict fit.nc grid.csv --out a.csv --regions zone", 2, "needs --regions-out"),
        ("predict fit.nc grid.csv --out a.csv --change 1 2", 2, "needs --change-out"),
        ("predict fit.nc grid.csv --out a.csv --time 2020", 1, "changes with time"),
        ("predict fit.nc grid.csv --out a.csv --weights 2", 2, "needs --regions"),
        ("predict fit.nc grid.csv --out a.csv --where y=0 --where y=0.2", 1, "left with y=0.2"),
        ("fit data.csv --formula z~y --out fit.nc --prior noise_ratio=Gamma(1,1)", 1, "a number"),
        ("report fit.nc --out page.html --where y=0", 2, "how to read --new"),
        ("report fit.nc --out page.html --cv data.csv", 1, "not the output of cross-validation"),
    ],
)
def test_a_mistake_gets_a_message_and_damages_nothing(
    folder, monkeypatch, arguments, code, message
):
    monkeypatch.chdir(folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = run(*arguments.split())
    assert (result.exit_code, message in result.stderr) == (code, True), result.stderr
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from cnngp_jax._cli.main import main\n"
        "for name in main.commands: main([name, '--help'], standalone_mode=False)\n"
        "assert not {'jax', 'numpy', 'pandas'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert result.returncode == 0
    assert result.stdout.count(b"Usage:") == 7
