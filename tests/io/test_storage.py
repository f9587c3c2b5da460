"""The same cells give the same result, however they are stored."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from placed import TRANSFORM, UTM, U, X, Y, convert, means, plots_in, quick, utm_grid

import cnngp_jax as cn

CELLS = pd.DataFrame({"x": np.tile(X, 5), "y": np.repeat(Y, 6), "u": U.ravel()})


@pytest.fixture(scope="module")
def fit():
    return quick(crs=UTM)


def with_covariate(fit, source, rows=CELLS):
    options = {"draws": 20, "joint": False, "n_jobs": 1, "progress": False}
    return fit.predict(rows[["x", "y"]], covariates={"u": source}, **options).to_frame()["mean"]


def write(path, bands, driver="GTiff", **more):
    layout = {"crs": UTM, "transform": rasterio.Affine(*TRANSFORM), "dtype": bands.dtype} | more
    with rasterio.open(path, "w", driver, *bands.shape[::-1], **layout) as file:
        file.write(bands)
    return path


@pytest.mark.parametrize("position", range(4))
def test_a_fourth_band_of_bytes_is_no_mask_beside_a_no_data_value(fit, tmp_path, position):
    bands = np.zeros((4, 5, 6), "uint8")
    bands[position] = np.arange(30).reshape(5, 6) % 3
    bands[position, 0, 0] = 255
    path = write(tmp_path / "stack.tif", bands, nodata=255)
    values = np.r_[np.nan, np.arange(1, 30) % 3]
    np.testing.assert_array_equal(cn.read_table(path)[f"band_{position + 1}"], values)
    np.testing.assert_allclose(
        with_covariate(fit, (path, position + 1), CELLS[1:]), means(fit, CELLS.assign(u=values)[1:])
    )


@pytest.mark.parametrize(("code", "dtype"), [(-9999, "float32"), (65535, "uint16")])
@pytest.mark.parametrize("driver", ["GTiff", "COG"])
def test_overviews_do_not_hide_a_code_for_no_data(fit, tmp_path, code, dtype, driver):
    row, column = np.indices((1100, 1100))
    values = np.where(np.hypot(row - 500, column - 500) < 200, code, 1 + (column > 900))
    fine = rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 5_000_500)
    path = write(tmp_path / "lake.tif", values[None].astype(dtype), driver, transform=fine)
    shore = pd.DataFrame({"x": [500_150.45], "y": [5_000_249.75], "u": 1.0})
    with pytest.warns(cn.DataNotice, match="no data"):
        np.testing.assert_allclose(with_covariate(fit, path, shore), means(fit, shore))


@pytest.mark.parametrize("start", [0, -180])
def test_longitudes_may_start_anywhere_in_a_grid_without_a_crs(start):
    plots = plots_in("EPSG:4326")
    plots["x"] -= 55
    fit, east = quick(plots, phi=2, lonlat=True), start + np.arange(0, 360, 2.0)
    values = np.tile(np.sin(np.radians(east)), (90, 1))
    grid = xr.DataArray(values, {"lat": np.arange(-89, 90, 2.0), "lon": east}, ("lat", "lon"))
    expected = means(fit, plots.assign(u=np.sin(np.radians(plots["x"]))))
    np.testing.assert_allclose(with_covariate(fit, grid, plots), expected, atol=1e-3)


def test_coordinates_that_ride_along_with_an_array_change_nothing(fit):
    plain = utm_grid()["u"].rename(None)
    lon, lat = convert(*np.meshgrid(X, Y), "EPSG:4326")
    squeezed = plain.expand_dims(band=[1]).squeeze()
    sources = [
        squeezed,
        (squeezed, 1),
        plain.expand_dims(band=[1]),
        (xr.concat([0 * plain, plain], pd.Index([1, 2], name="band")), 2),
        plain.rename("t2m").assign_coords(number=0),
        plain.rename("tmax").assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat)),
        plain.transpose().sortby("y"),
    ]
    for source in sources:
        np.testing.assert_allclose(with_covariate(fit, source), means(fit, CELLS))


def test_a_chosen_variable_keeps_its_crs(tmp_path):
    first, second = tmp_path / "gdal.nc", tmp_path / "again.nc"
    rasterio.shutil.copy(write(tmp_path / "u.tif", np.stack([U, -U])), first, driver="netCDF")
    with xr.open_dataset(first) as grid:
        grid.load().to_netcdf(second, engine="h5netcdf")
    fit, rows = quick(plots_in("EPSG:4326"), phi=2, crs="EPSG:4326"), CELLS.copy()
    rows["x"], rows["y"] = convert(CELLS["x"], CELLS["y"], "EPSG:4326")
    for path in (first, second):
        found = with_covariate(fit, f"{path}:Band1", rows)
        np.testing.assert_allclose(found, means(fit, rows), atol=1e-5)


def test_a_variable_in_hours_stays_a_number(tmp_path):
    grid = utm_grid()
    grid["u"].attrs["units"] = "hours"
    grid.to_netcdf(tmp_path / "sun.nc", engine="h5netcdf")
    np.testing.assert_array_equal(cn.read_table(tmp_path / "sun.nc")["u"], U.ravel())
