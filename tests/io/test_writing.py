"""Whatever goes wrong, the old file stays whole, and nothing else stays."""

import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr
from click.testing import CliRunner
from placed import PLOTS, UTM, predict, quick, utm_grid, write_raster

import cnngp_jax as cn
from cnngp_jax._cli.main import main
from cnngp_jax._io.writing import geotiff

TOTALS = "--polygons stands.gpkg --regions name --weights area --regions-out project.gpkg"
STANDS = geopandas.GeoDataFrame(
    {"name": ["all"]}, geometry=[shapely.box(500_000, 5_000_000, 500_600, 5_000_500)], crs=UTM
)


@pytest.fixture(autouse=True)
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PLOTS.to_csv("plots.csv", index=False)
    write_raster("u.tif", np.random.default_rng(0).normal(size=(50, 60)), 10)
    STANDS.to_file("stands.gpkg")
    fit = quick(cn.read_table("plots.csv"), crs=UTM)
    fit.save("fit.nc")
    return fit


def command(rest, raster="u.tif"):
    return f"predict fit.nc --covariate u={raster} --draws 20 --jobs 1 --no-progress {rest}".split()


def run(rest, raster="u.tif"):
    return CliRunner().invoke(main, command(rest, raster), catch_exceptions=False)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("name", ["a.tif", "a.nc", "a.csv", "a.csv.gz", "a.parquet"])
def test_a_full_disk_leaves_the_old_map_and_one_message(name, capfd):
    assert run(f"--out {name}").exit_code == 0
    before = contents()
    with room_for(Path(name).stat().st_size / 2):
        result = run(f"--out {name}")
    assert result.exit_code == 1
    assert result.stderr == f"Error: Cannot write {name}: file too large. Nothing was changed.\n"
    assert capfd.readouterr().err == ""
    assert contents() == before


@pytest.mark.parametrize("share", [0.3, 0.7, 0.9, 0.9999])
def test_a_disk_that_fills_while_a_geotiff_is_written_is_noticed(fit, share, monkeypatch):
    monkeypatch.setattr(geotiff, "_require_space", lambda *_: None)
    write_raster("wide.tif", np.random.default_rng(0).normal(size=(12, 300)), 2)
    prediction = fit.predict(covariates={"u": "wide.tif"}, draws=20)
    prediction.save("a.tif")
    before = contents()
    with room_for(share * Path("a.tif").stat().st_size), pytest.raises(OSError, match=r"a\.tif"):
        prediction.save("a.tif")
    assert contents() == before


def test_a_full_disk_leaves_the_old_fit(fit):
    before = contents()
    with room_for(20_000), pytest.raises(OSError, match=r"Cannot write fit\.nc"):
        fit.save("fit.nc")
    assert contents() == before


@pytest.mark.parametrize("spare", [-50_000, 0])
def test_a_full_disk_leaves_the_old_geopackage(spare):
    STANDS.to_file("project.gpkg", layer="roads")
    write_raster("small.tif", np.ones((5, 6)), 100)
    assert run("--out a.csv", "small.tif").exit_code == 0
    before = contents()
    with room_for(Path("project.gpkg").stat().st_size + spare):
        result = run(f"--out a.csv {TOTALS}", "small.tif")
    assert (result.exit_code, len(result.stderr.splitlines())) == (1, 1)
    assert contents() == before


SCRIPTS = {
    "command": "from cnngp_jax._cli.main import main; main()",
    "python": "import cnngp_jax as cn; "
    "cn.load('fit.nc').predict(covariates={'u': 'fine.tif'}, progress=False).save('a.tif')",
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("script", "number", "code"),
    [("command", signal.SIGTERM, 143), ("command", signal.SIGINT, 130), ("python", 15, -15)],
)
def test_a_signal_leaves_the_old_map_and_no_part(script, number, code):
    write_raster("fine.tif", np.ones((2500, 3000)), 0.2)
    Path("a.tif").write_text("old")
    before = contents()
    # A test that runs in the background may have been started with Ctrl-C ignored.
    start = "import signal; signal.signal(2, signal.default_int_handler); "
    line = [sys.executable, "-c", start + SCRIPTS[script], *command("--out a.tif", "fine.tif")]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as child:
        while not list(Path().glob(".*.part/*")) and child.poll() is None:
            time.sleep(0.05)
        time.sleep(0.5)
        child.send_signal(number)
        assert child.communicate()[1].strip() == "Stopped." * (script == "command")
    assert child.returncode == code
    assert contents() == before


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_old_mode_and_a_link_are_kept(fit, mode):
    os.chmod("fit.nc", mode)
    os.utime("fit.nc", (0, 0))
    os.symlink("fit.nc", "link.nc")
    fit.save("link.nc")
    assert Path("link.nc").is_symlink()
    assert os.stat("fit.nc").st_mode & 0o777 == mode
    assert os.stat("fit.nc").st_mtime > 0


def test_a_read_only_file_is_refused(fit):
    os.chmod("fit.nc", 0o444)
    with pytest.raises(PermissionError, match="read-only"):
        fit.save("fit.nc")


def test_what_described_the_old_map_goes_and_nothing_else():
    stale, others = ["a.tif.aux.xml", "a.tif.ovr", "a.tif.msk", "a.tfw"], ["a.prj", "a.tif.bak"]
    for name in ["a.tif", "u.tfw", *stale, *others]:
        Path(name).touch()
    assert run("--out u.tiff").exit_code == run("--out u.tiff").exit_code == 0
    assert Path("u.tfw").exists()
    assert run("--out a.tif").exit_code == 0
    assert sorted(map(str, Path().glob("a.*"))) == sorted(["a.tif", *others])


def test_a_geopackage_keeps_its_other_layers_and_is_left_alone_while_it_is_open():
    STANDS.to_file("project.gpkg", layer="roads")
    for _ in range(2):
        assert run(f"--out a.tif {TOTALS}").exit_code == 0
    assert sorted(pyogrio.list_layers("project.gpkg")[:, 0]) == ["roads", "totals"]
    assert geopandas.read_file("project.gpkg", layer="roads").equals(STANDS)
    assert len(geopandas.read_file("project.gpkg", layer="totals")) == 1
    with closing(sqlite3.connect("project.gpkg")) as editor:
        editor.executescript("PRAGMA journal_mode=WAL; CREATE TABLE notes (text);")
        assert "has it open" in run(f"--out a.tif {TOTALS}").stderr


def test_no_result_replaces_an_input(fit):
    rasterio.shutil.copy("u.tif", "mosaic.vrt", driver="VRT")
    utm_grid().to_netcdf("grid.nc", engine="h5netcdf")
    os.link("u.tif", "twin.tif")
    before = contents()
    on_raster = fit.predict(covariates={"u": "mosaic.vrt"}, draws=20)
    with xr.open_dataset("grid.nc") as grid:
        attempts = [
            *((on_raster, name) for name in ("u.tif", "twin.tif", "plots.csv", "fit.nc")),
            (predict(fit, grid), "grid.nc"),
            (predict(fit, cn.read_table("grid.nc")), "grid.nc"),
            (fit, "plots.csv"),
        ]
        for result, name in attempts:
            with pytest.raises(ValueError, match=r"is an input|is a saved fit"):
                result.save(name)
    for rest in ("--out u.tif", "--out plots.csv", "--out a.csv --regions-out plots.csv"):
        assert "is an input" in run(rest, "mosaic.vrt").stderr
    assert contents() == before


def test_a_moved_fit_still_knows_its_data_and_shows_no_folder(tmp_path, monkeypatch):
    assert str(tmp_path).encode() not in Path("fit.nc").read_bytes()
    monkeypatch.chdir(shutil.copytree(tmp_path, tmp_path.with_name(tmp_path.name + "moved")))
    assert "is an input" in run("--out plots.csv").stderr


def test_tables_from_two_files_keep_their_crs_when_stacked():
    shutil.copy("u.tif", "other.tif")
    assert pd.concat(map(cn.read_table, ("u.tif", "other.tif"))).attrs["crs"]
