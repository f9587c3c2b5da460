"""Covariates from rasters and dense tables, against GDAL's warper and plain sums."""

import numpy as np
import pandas as pd
import placed
import pytest
import rasterio
import xarray as xr
from placed import UTM, convert
from rasterio.warp import Resampling, reproject
from scipy.spatial.distance import cdist

import cnngp_jax as cn
from cnngp_jax._data.places.grids import Grid
from cnngp_jax._data.places.space import Space
from cnngp_jax._data.places.sphere import chordal_points
from cnngp_jax._io.reading.covariate_sources import open_covariates
from cnngp_jax._model.model import Model
from cnngp_jax._model.observations import used_columns

RNG = np.random.default_rng(0)
GRID = Grid((10, 0, 499_000, 0, -10, 5_002_000), (300, 280))
VALUES = RNG.random(GRID.shape)
PLANAR, GLOBE = Space(("x", "y"), False, UTM, False), Space(("x", "y"), True, "EPSG:4326", False)


def write(path, values, grid=GRID, crs=UTM, names=None, **options):
    bands = values.reshape(-1, *grid.shape)
    place = {"crs": crs, "transform": rasterio.Affine(*grid.transform), "dtype": values.dtype}
    with rasterio.open(
        path, "w", "GTiff", *grid.shape[::-1], len(bands), **place, **options
    ) as file:
        file.write(bands)
        if names:
            file.descriptions = names
    return path


def sampled(term, source, points, space=PLANAR):
    used = used_columns(Model.of({"formula": f"z ~ {term}", "family": None}))
    table = pd.DataFrame(points, columns=["x", "y"])
    return open_covariates({"u": source}, used, space, ()).added_to(table)[0].iloc[:, 2].to_numpy()


def inside(grid, count=60):
    return np.column_stack(grid.position(*(RNG.random((count, 2)) * grid.shape).T))


def plain_mean(points, sites, values, sd):
    known = np.isfinite(values.ravel())
    weights = np.exp(-((cdist(points, sites[known]) / sd) ** 2) / 2)
    return weights @ values.ravel()[known] / weights.sum(axis=1)


@pytest.mark.parametrize(
    ("term", "way"),
    [("u", "bilinear"), ("C(u)", "nearest"), ("I(u == 1)", "nearest"), ("(1 | u)", "nearest")],
)
def test_values_in_another_crs_are_those_of_gdals_warper(term, way, tmp_path):
    west, north = convert(499_500, 5_001_500, "EPSG:4326")
    fine, expected = Grid((5e-5, 0, west, 0, -4e-5, north), (30, 40)), np.zeros((30, 40))
    reproject(
        *(VALUES, expected, rasterio.Affine(*GRID.transform)),
        src_crs=UTM,
        dst_transform=rasterio.Affine(*fine.transform),
        dst_crs="EPSG:4326",
        resampling=Resampling[way],
    )
    found = sampled(term, write(tmp_path / "u.tif", VALUES), fine.centers(fine.whole), GLOBE)
    # GDAL places its points only to within a small part of a cell.
    assert np.mean(np.abs(found - expected.ravel()) < 2e-3) > 0.99


def test_a_cell_keeps_its_value_and_no_data_never_leaks(tmp_path):
    values = np.where(RNG.random(GRID.shape) < 0.2, -9999, 100 * VALUES).astype(np.int16)
    with pytest.warns(cn.DataNotice, match="-9999"):
        found = sampled("u", write(tmp_path / "a.tif", values), GRID.centers(GRID.whole))
    np.testing.assert_array_equal(found, np.where(values < 0, np.nan, values).ravel())
    points = inside(GRID, 500)
    between = sampled("u", write(tmp_path / "b.tif", values, nodata=-9999), points)
    assert np.nanmin(between) >= 0
    np.testing.assert_array_equal(np.isnan(between), values.flat[GRID.cells(points)] < 0)


@pytest.mark.parametrize("sd", [40, 400])
@pytest.mark.parametrize("transform", [GRID.transform, (9, 4, 499_000, 2, -12, 5_002_000)])
def test_a_focal_mean_is_the_weighted_mean_of_the_cells_with_data(sd, transform, tmp_path):
    grid = Grid(transform, GRID.shape)
    sites, points = grid.centers(grid.whole), inside(grid)
    values = VALUES + np.sin(sites[:, 0] / sd / 2).reshape(grid.shape)
    values[100:110, 50:200] = np.nan
    found = sampled(f"focal(u, {sd})", write(tmp_path / "u.tif", values, grid), points)
    np.testing.assert_allclose(found, plain_mean(points, sites, values, sd), atol=0.012)


def test_a_focal_mean_on_the_globe_is_in_km_and_crosses_the_date_line(tmp_path):
    grid = Grid((1, 0, 0, 0, -1, 90), (180, 360))
    sites = chordal_points(*grid.centers(grid.whole).T)
    values = np.sin(sites[:, 1] / 500).reshape(grid.shape)
    points = np.array([[-0.2, 10], [0.3, 60], [179.9, -45], [-100, 3]])
    path = write(tmp_path / "u.tif", values, grid, "EPSG:4326")
    expected = plain_mean(chordal_points(*points.T), sites, values, 300)
    np.testing.assert_allclose(sampled("focal(u, 300)", path, points, GLOBE), expected, atol=0.02)


def test_a_dense_table_serves_as_a_raster_does():
    sites = inside(GRID, 20_000)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "u": np.sin(sites[:, 1] / 200)})
    np.testing.assert_array_equal(sampled("u", table, sites[:50]), table["u"][:50])
    expected = plain_mean(sites[:50], sites, table["u"].to_numpy(), 100)
    np.testing.assert_allclose(sampled("focal(u, 100)", table, sites[:50]), expected, atol=0.003)
    assert np.isnan(sampled("u", table, [[0, 0]])).all()
    words = table.assign(u=np.where(table["u"] > 0, "clay", "sand"))
    assert list(sampled("u", words, sites[:50])) == list(words["u"][:50])
    with pytest.raises(ValueError, match="several values at one place"):
        sampled("u", pd.concat([table, table.assign(u=0)]), sites[:5])


def test_bands_are_named_and_every_kind_of_source_agrees(tmp_path):
    path, points = (
        write(tmp_path / "s.tif", np.stack([0 * VALUES, VALUES]), names=["a", "b"]),
        inside(GRID),
    )
    x, y = GRID.position(0.5, np.arange(280) + 0.5)[0], GRID.position(np.arange(300) + 0.5, 0.5)[1]
    array = xr.DataArray(VALUES, {"y": y, "x": x}, name="b").sortby("y")
    array.to_netcdf(tmp_path / "s.nc", engine="h5netcdf")
    expected = sampled("u", write(tmp_path / "u.tif", VALUES), points)
    for source in (
        *(f"{path}:2", f"{path}:b", (path, 2), (cn.read_table(path), "b")),
        *(array, array.T, tmp_path / "s.nc", array.to_dataframe().reset_index()),
    ):
        np.testing.assert_allclose(sampled("u", source, points), expected, atol=1e-5)
    for source, message in ((path, r"bands \['a', 'b'\]"), (f"{path}:3", "choose one")):
        with pytest.raises(ValueError, match=f"covariate 'u'.*{message}"):
            sampled("u", source, points)
    with pytest.raises(FileNotFoundError, match="covariate 'u'"):
        sampled("u", tmp_path / "absent.tif", points)


def test_rows_without_a_value_are_named_and_a_saved_fit_reads_the_same_focal_means(tmp_path):
    plots, values = placed.PLOTS.drop(columns="u"), VALUES.copy()
    plots.loc[3, "x"] = 4e5
    values.flat[GRID.cells(plots.loc[[7], ["x", "y"]].to_numpy())] = np.nan
    given = {"u": write(tmp_path / "u.tif", values)}
    options = {"method": "conjugate", "neighbors": 4, "progress": False}
    with pytest.warns(cn.DataNotice) as caught:
        fit = cn.fit("z ~ u + focal(u, 30)", plots, covariates=given, **options)
    said = " ".join(str(each.message) for each in caught)
    assert "1 of 40 rows lie outside the covariate 'u': row 3." in said
    assert "1 of 40 rows lie on no-data of the covariate 'u': row 7." in said
    assert "taken to be in the covariates'" in said
    fit.save(tmp_path / "fit.nc")
    fit, kept = cn.load(tmp_path / "fit.nc"), plots.drop([3, 7])
    again = fit.predict(kept, covariates=given, draws=20)
    np.testing.assert_array_equal(again._rows.matrix, fit._record.observations.matrix)
    with pytest.raises(ValueError, match=r"focal\(u, 30\) needs 'u' all around"):
        fit.predict(kept.assign(u=0.5))
    with pytest.raises(ValueError, match=r"No row has every covariate.*EPSG:4326"):
        cn.fit("z ~ u", placed.plots_in("EPSG:4326"), crs=UTM, lonlat=False, covariates=given)


@pytest.mark.parametrize("term", ["focal(u)", "focal(u, 0)", "focal(log(u), 9)", "focal(u, v)"])
def test_a_malformed_focal_mean_is_refused(term):
    with pytest.raises(ValueError, match="a covariate and a distance"):
        cn.fit(f"z ~ {term}", placed.PLOTS)


def test_an_offset_may_have_brackets_in_its_name_and_covariates_need_names():
    plots = placed.PLOTS.assign(**{"bias (m)": 1.0})
    assert np.isfinite(placed.means(placed.quick(plots, offset="bias (m)"), plots)).all()
    with pytest.raises(TypeError, match="must map names to rasters"):
        cn.fit("z ~ u", plots, covariates=plots)
