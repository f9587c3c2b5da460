"""A written map lies where its input did, and keeps its further axes."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from placed import (
    PLOTS,
    POLE,
    TRANSFORM,
    UTM,
    U,
    X,
    Y,
    convert,
    predict,
    quick,
    raster_table,
    utm_grid,
)

import cnngp_jax as cn
from cnngp_jax._data.places.frames import as_table

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

ROTATED = (80, 30, 500_000, 30, -80, 5_000_400)
SOUTH_UP = (100, 0, 500_000, 0, 100, 5_000_000)
LAYOUTS = {
    "plain": (TRANSFORM, (5, 6), UTM),
    "rotated": (ROTATED, (5, 6), UTM),
    "south up": (SOUTH_UP, (5, 6), UTM),
    "one row": ((100, 0, 500_000, 0, -40, 5_000_500), (1, 6), UTM),
    "one column": ((40, 0, 500_000, 0, -100, 5_000_500), (5, 1), UTM),
    "degrees": ((0.001, 0, 15, 0, -0.001, 45.158), (5, 6), "EPSG:4326"),
    "feet": ((300, 0, 1_640_500, 0, -300, 16_405_900), (5, 6), "+proj=utm +zone=33 +units=us-ft"),
}


@pytest.fixture(scope="module")
def fit():
    return quick(crs=UTM)


def written(fit, data, path):
    prediction = predict(fit, data)
    prediction.save(path)
    return prediction.to_frame()["mean"].to_numpy()


def open_mean(path):
    return rasterio.open(f"netcdf:{path}:mean" if path.suffix == ".nc" else path)


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_masked_map_keeps_its_grid(fit, tmp_path, name, suffix):
    (transform, shape, crs), path = LAYOUTS[name], tmp_path / f"map{suffix}"
    table = raster_table(transform, shape, pyproj.CRS(crs).to_wkt())
    table = table[table["u"].between(0.2, 0.65)].sample(frac=1, random_state=0)
    mean = written(fit, table, path)
    with open_mean(path) as raster:
        assert raster.shape == shape
        assert pyproj.CRS(raster.crs).equals(crs, ignore_axis_order=True)
        if (name, suffix) != ("south up", ".nc"):  # which GDAL turns north up
            np.testing.assert_allclose(raster.transform[:6], transform, atol=1e-9)
        sampled = np.array(list(raster.sample(table[["x", "y"]].to_numpy(), 1)))[:, 0]
        np.testing.assert_allclose(sampled, mean, rtol=1e-6)
        assert np.isfinite(raster.read(1)).sum() == len(table)
    back = cn.read_table(path)
    assert pyproj.CRS(back.attrs["crs"]).equals(crs, ignore_axis_order=True)
    if suffix == ".nc":
        np.testing.assert_allclose(back.attrs["grid"]["transform"], transform, atol=1e-9)
    ours = back[[*back.attrs["coords"], "mean"]].to_numpy()[table.index]
    np.testing.assert_allclose(ours[:, :2], table[["x", "y"]], rtol=1e-12)
    np.testing.assert_allclose(ours[:, 2], mean, rtol=1e-6)


def test_a_stale_grid_is_not_trusted(fit, tmp_path):
    table = raster_table()
    written(fit, table.assign(x=table["x"] + 30), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.transform[:6] == (100, 0, 500_030, 0, -100, 5_000_500)


def test_an_xarray_grid_keeps_its_axes_and_gdal_sees_both_files_alike(fit, tmp_path):
    grid = utm_grid().sortby("y").assign_coords(x=np.float32(X + 0.1)).transpose("x", "y")
    mean = written(fit, grid, tmp_path / "map.nc")
    written(fit, grid, tmp_path / "map.tif")
    back = xr.load_dataset(tmp_path / "map.nc")["mean"]
    np.testing.assert_array_equal(xr.align(back, grid, join="exact")[0].T.values.ravel(), mean)
    with open_mean(tmp_path / "map.nc") as one, open_mean(tmp_path / "map.tif") as other:
        np.testing.assert_allclose(one.transform[:6], other.transform[:6])
        np.testing.assert_allclose(one.read(1), other.read(1), rtol=1e-6)


def test_axes_in_km_stay_in_place(fit, tmp_path):
    grid = utm_grid().assign_coords(x=("x", X / 1e3, {"units": "km"}), y=Y / 1e3)
    for path in (tmp_path / "map.nc", tmp_path / "map.tif"):
        written(fit, grid, path)
        with open_mean(path) as raster:
            corner = convert(*raster.xy(0, 0), UTM, raster.crs)
        np.testing.assert_allclose(corner, [X[0], Y[0]], atol=1e-3, rtol=0)


def test_a_rotated_pole_is_kept_by_netcdf_and_named_for_geotiff(fit, tmp_path):
    pole = pyproj.CRS.from_cf(POLE)
    x, y = convert(X[0], Y[0], pole)
    table = raster_table((0.001, 0, x, 0, -0.001, y), crs=pole.to_wkt())
    written(fit, table, tmp_path / "map.nc")
    with open_mean(tmp_path / "map.nc") as raster:
        corner = convert(*raster.xy(0, 0, offset="ul"), UTM, raster.crs.to_wkt(version="WKT2"))
    np.testing.assert_allclose(corner, [X[0], Y[0]], atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="cannot hold the CRS"):
        written(fit, table, tmp_path / "map.tif")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.nc"]


def test_northing_first_is_written_the_right_way_round(tmp_path):
    written(quick(coords=("y", "x")), pd.DataFrame(raster_table().to_dict()), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.transform[:6] == TRANSFORM


@pytest.mark.filterwarnings("ignore::cnngp_jax.DataNotice")
def test_curved_and_uneven_grids_keep_their_shape(fit, tmp_path):
    lon, lat = convert(*np.meshgrid(X + np.arange(6) ** 2, Y), 4326)
    degrees = {"lon": (("y", "x"), lon, {"units": "degrees_east"}), "lat": (("y", "x"), lat)}
    uneven = utm_grid().assign_coords(x=X + 3 * np.arange(6) ** 2)
    for grid in (xr.Dataset({"u": (("y", "x"), U)}, degrees), uneven):
        mean = written(fit, grid, tmp_path / "map.nc")
        np.testing.assert_array_equal(
            xr.load_dataset(tmp_path / "map.nc")["mean"], mean.reshape(5, 6)
        )
        back, given = cn.read_table(tmp_path / "map.nc"), as_table(grid)
        names = list(given.attrs["coords"])
        assert back.attrs["coords"] == given.attrs["coords"]
        np.testing.assert_array_equal(back[names], given[names])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_every_format_keeps_time_and_depth(fit, tmp_path, calendar):
    if calendar != "standard":
        pytest.importorskip("cftime")
    time = xr.date_range("2020-02-28", periods=3, calendar=calendar)
    cube = utm_grid().expand_dims(time=time, depth=[10, 5]).copy(deep=True)
    cube["u"] += np.arange(6).reshape(3, 2, 1, 1) / 10
    prediction, table = predict(fit, cube), as_table(cube)
    mean = prediction.to_frame()["mean"].to_numpy().reshape(3, 2, 5, 6)
    for name in ("a.nc", "a.tif", "a.csv", "a.parquet"):
        prediction.save(tmp_path / name)
    back = xr.load_dataset(tmp_path / "a.nc")["mean"]
    np.testing.assert_array_equal(xr.align(back, cube, join="exact")[0], mean)
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.descriptions[12] == f"mean time={time[1]} depth=5"
        np.testing.assert_allclose(raster.read(13), mean[1, 1], rtol=1e-6)
    for rows in (pd.read_csv(tmp_path / "a.csv"), pd.read_parquet(tmp_path / "a.parquet")):
        assert list(rows)[:5] == ["x", "y", "time", "depth", "mean"]
        assert [str(t)[:10] for t in rows["time"]] == [str(t)[:10] for t in table["time"]]


def test_one_selected_time_is_kept(fit, tmp_path):
    table = as_table(utm_grid().expand_dims(time=pd.date_range("2020", periods=2)))
    written(fit, table[30:], tmp_path / "map.nc")
    back = xr.load_dataset(tmp_path / "map.nc")["mean"]
    assert (back.dims, back["time"].values) == (("y", "x"), np.datetime64("2020-01-02"))


def test_a_plain_table_keeps_the_column_that_tells_its_repeats_apart(fit, tmp_path):
    table = pd.concat([PLOTS.assign(date=day) for day in ("2020-01-01", "2021-01-01")])
    written(fit, table, tmp_path / "rows.nc")
    back = cn.read_table(tmp_path / "rows.nc")
    assert back["date"].dt.year.tolist() == [2020] * 40 + [2021] * 40
    assert pyproj.CRS(back.attrs["crs"]).equals(UTM)
    with pytest.raises(ValueError, match="select one time"):
        written(fit, table, tmp_path / "rows.tif")


def test_the_plot_follows_the_grid_and_names_the_time(fit):
    (image,) = cn.plots.maps(predict(fit, raster_table(ROTATED)[7:20])).axes[0].images
    placing = image.get_transform() - image.axes.transData
    assert image.get_array().shape == (5, 6)
    np.testing.assert_allclose(placing.transform([6, 5]), [500_630, 5_000_180])
    axes = cn.plots.maps(predict(fit, utm_grid().expand_dims(year=[2020, 2021]))).axes[0]
    assert "year = 2020" in axes.get_title()
    assert axes.images[0].get_array().count() == 30
