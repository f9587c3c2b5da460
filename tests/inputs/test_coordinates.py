"""Degrees, swapped axes, lost CRSs, units and the conventions of grids."""

import subprocess
import sys
import warnings

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from placed import PLOTS, POLE, UTM, U, X, Y, convert, means, plots_in, quick, utm_grid
from scipy.spatial.distance import pdist

import cnngp_jax as cn
from cnngp_jax._data.places import crs as lost_crs
from cnngp_jax._data.places.frames import as_table, require_used_axes
from cnngp_jax._data.places.space import Space, find_space

pytestmark = pytest.mark.filterwarnings(
    "error::cnngp_jax.DataNotice", "error::cnngp_jax.ReliabilityWarning"
)

CELLS = pd.DataFrame({"x": np.tile(X, 5), "y": np.repeat(Y, 6), "u": U.ravel()})
LON, LAT = convert(*np.meshgrid(X, Y), 4326)
DEGREES = {
    "lon": (("y", "x"), LON, {"units": "degrees_east"}),
    "lat": (("y", "x"), LAT, {"units": "degrees_north"}),
}


@pytest.fixture(autouse=True)
def _nothing_remembered():
    lost_crs._recent.clear()
    yield
    lost_crs._recent.clear()


@pytest.fixture(scope="module")
def fit():
    return quick(crs=UTM)


def features(table, crs):
    points = shapely.points(table[["x", "y"]])
    return geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=points, crs=crs)


def points_of(table, coords=None, lonlat=None, crs=None):
    space = find_space(table, coords, lonlat, crs)
    return space.points(*space.read(table, strict=True))


@pytest.mark.parametrize(
    "names",
    [("Lon", "Lat"), ("LONG", "LAT"), ("lng", "lat"), ("decimalLongitude", "decimalLatitude")],
)
def test_degrees_taken_as_planar_are_named_and_keep_their_units(names):
    table = plots_in(4326, names)
    for coords in (names, names[::-1]):
        with warnings.catch_warnings(action="ignore"):
            found = points_of(table, coords)
        np.testing.assert_array_equal(found, points_of(table, names, lonlat=True))
    with pytest.raises(ValueError, match="per km or per degree"):
        quick(table, coords=names)
    assert not find_space(table, names, False, None).lonlat
    assert not find_space(plots_in(UTM, names), names, None, None).lonlat


@pytest.mark.parametrize("options", [{"lonlat": True}, {"crs": 4326}])
def test_latitude_may_come_first(options):
    table = plots_in(4326, ("lon", "lat")).eval("lon = lon + 100")
    with pytest.warns(cn.DataNotice, match="'lon' is taken as the longitude"):
        swapped = points_of(table, ("lat", "lon"), **options)
    np.testing.assert_array_equal(swapped, points_of(table, ("lon", "lat"), **options))


@pytest.mark.parametrize("names", [("easting", "northing"), ("x", "y")])
def test_northing_may_come_first(fit, names, tmp_path):
    quick(plots_in(UTM, names), coords=names[::-1], crs=UTM).save(tmp_path / "fit.nc")
    swapped, new = cn.load(tmp_path / "fit.nc"), features(CELLS, UTM).to_crs(4326)
    new = new.assign(x=0.0)  # so that the geometry cannot be found by name
    with pytest.warns(cn.DataNotice, match="stand in"):
        ours = means(swapped, new.drop(columns="x") if names[0] != "x" else new)
    np.testing.assert_allclose(ours, means(fit, CELLS), atol=0.05)


def test_a_crs_that_contradicts_the_values_is_named():
    with pytest.raises(ValueError, match="look like degrees"):
        find_space(plots_in(4326), None, None, UTM)
    with pytest.raises(ValueError, match="inside it if swapped"):
        find_space(plots_in(UTM, ("y", "x")), None, None, UTM)
    assert not find_space(plots_in(UTM, ("Y", "X")), ("Y", "X"), None, UTM).north_first


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (plots_in(UTM, ("y", "x")), "swapped"),
        (plots_in(4326), "in degrees and the other projected"),
        (PLOTS.assign(x=PLOTS["x"] / 1000, y=PLOTS["y"] / 1000), "metres and the other in km"),
    ],
)
def test_new_data_of_another_kind_are_named(fit, new, cause):
    with pytest.raises(ValueError, match=cause):
        means(fit, new)
    assert fit.predict(new, extrapolate=True, draws=20).to_frame()["mean"].notna().all()


def test_a_crs_lost_by_merging_or_stacking_is_named(fit):
    degrees, other = as_table(features(plots_in(4326), 4326)), pd.DataFrame({"u": PLOTS["u"][:9]})
    for merged in (degrees.merge(other), other.merge(degrees)):
        with pytest.raises(ValueError, match="lost their CRS"):
            find_space(merged, None, None, None)
    next_zone = as_table(features(plots_in(32634), 32634))
    with pytest.raises(ValueError, match="different CRSs"):
        find_space(pd.concat([degrees, next_zone]), None, None, None)
    with pytest.raises(ValueError, match="zone 34N', but a CRS was lost"):
        means(fit, next_zone.merge(other))
    means(fit, as_table(features(PLOTS, UTM)).merge(other))


def test_features_merged_into_a_plain_frame_keep_their_crs(fit):
    merged = CELLS[["u"]].merge(features(CELLS, UTM).to_crs(4326))
    np.testing.assert_allclose(means(fit, merged), means(fit, CELLS), atol=1e-6)


@pytest.mark.parametrize(
    "crs", ["EPSG:4807", "EPSG:4979", "EPSG:4326+5773", "EPSG:4806", pyproj.CRS.from_cf(POLE)]
)
def test_every_geographic_crs_gives_km(crs):
    ours = pdist(points_of(plots_in(crs), crs=crs))
    np.testing.assert_allclose(ours, pdist(PLOTS[["x", "y"]]) / 1000, rtol=0.005)


def test_a_released_fit_in_grads_keeps_its_meaning():
    space = Space(("x", "y"), True, pyproj.CRS(4807).to_wkt(), False)
    np.testing.assert_allclose(
        space.points(pd.DataFrame([[90.0, 0]]), None), [[0, 6371.0088, 0]], atol=1e-9
    )


@pytest.mark.parametrize("crs", ["+proj=utm +zone=33 +units=us-ft", "EPSG:32633+5773", 4807])
def test_new_data_in_other_units_are_converted(fit, crs):
    new = features(CELLS, UTM).to_crs(crs)
    np.testing.assert_allclose(means(fit, new), means(fit, CELLS), atol=1e-3)


@pytest.mark.parametrize(("name", "km"), [("elev_m", 1e-3), ("Depth (ft)", 3.048e-4), ("z_km", 1)])
def test_a_height_beside_degrees_counts_in_its_stated_unit(name, km, tmp_path):
    heights = np.linspace(0.2, 0.9, 40)
    table = plots_in(4326).assign(**{name: heights / km}, elev=heights)
    fit = quick(table, coords=("x", "y", name), lonlat=True)
    np.testing.assert_allclose(fit.geometry.coords[:, 3], heights)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(means(cn.load(tmp_path / "fit.nc"), table), means(fit, table))
    with pytest.raises(ValueError, match="nothing tells the unit of 'elev'"):
        quick(table, coords=("x", "y", "elev"), lonlat=True)


def test_the_heights_of_points_are_used_in_their_unit_or_ignored_on_request():
    table, heights = plots_in(4326), np.linspace(200, 900, 40)
    shapes = shapely.points(table["x"], table["y"], heights)
    points = geopandas.GeoDataFrame(table[["u", "z"]], geometry=shapes, crs=4979)
    with pytest.raises(ValueError, match="The points have heights"):
        quick(points)
    assert quick(points, coords=("x", "y")).geometry.coords.shape[1] == 3
    found = quick(points, coords=("x", "y", "geometry_z")).geometry.coords[:, 3]
    np.testing.assert_allclose(found, heights / 1000)


def test_a_shapefile_without_its_prj_is_not_taken_for_planar_degrees(tmp_path):
    features(plots_in(4326), 4326).drop(columns=["x", "y"], errors="ignore").to_file(
        tmp_path / "a.shp"
    )
    (tmp_path / "a.prj").unlink()
    with pytest.warns(cn.DataNotice, match=r"no \.prj"):
        table = cn.read_table(tmp_path / "a.shp")
    with pytest.raises(ValueError, match="may be degrees"):
        quick(table)


def cf_grid(mapping, scale=1, units="m", names=("x", "y")):
    marks = [{"standard_name": f"projection_{axis}_coordinate", "units": units} for axis in "xy"]
    coords = {n: (n, v / scale, mark) for n, v, mark in zip(names, (X, Y), marks, strict=True)}
    variables = {"u": (names[::-1], U, {"grid_mapping": "tm"}), "tm": ((), 0, mapping)}
    return xr.Dataset(variables, coords)


BARE = {key: value for key, value in pyproj.CRS(UTM).to_cf().items() if key != "crs_wkt"}
GRIDS = {
    "no wkt": cf_grid(BARE),
    "spatial_ref": cf_grid({"spatial_ref": pyproj.CRS(UTM).to_wkt("WKT1_GDAL")}),
    "km": cf_grid(pyproj.CRS(UTM).to_cf(), 1000, "km"),
    "origin in km": cf_grid(BARE | {"false_easting": 500}, 1000, "km"),
    "origin in m": cf_grid(BARE, 1000, "km"),
    "odd names": cf_grid(BARE, names=("i", "j")),
    "attribute": utm_grid().drop_vars("spatial_ref").assign_attrs(crs="+init=epsg:32633"),
    "band": utm_grid()["u"].expand_dims(band=[1]),
    "transform": cf_grid(BARE | {"GeoTransform": "5e5 100 0 5000500 0 -100"}).drop_vars(["x", "y"]),
    "cell numbers": xr.Dataset({"u": (("y", "x"), U)}, DEGREES),
    "counted": xr.Dataset({"u": (("y", "x"), U)}, DEGREES | {"x": range(6), "y": range(5)}),
    "mapping only": cf_grid(BARE).drop_vars(["x", "y"]).assign_coords(DEGREES),
    "no mapping": xr.Dataset({"u": (("y", "x"), U)}, DEGREES | {"x": X - 5e5, "y": Y - 5e6}),
}


@pytest.mark.parametrize("name", GRIDS)
def test_grids_are_placed_by_their_conventions(name):
    fit = quick(features(plots_in(4326), 4326), phi=2)
    expected = means(fit, features(CELLS, UTM))
    np.testing.assert_allclose(means(fit, GRIDS[name]), expected, atol=1e-5)


@pytest.mark.parametrize("scale", [1, 1000])
def test_a_crs_may_still_be_given_for_a_grid_that_half_describes_it(scale):
    vague = {k: v for k, v in BARE.items() if k == "grid_mapping_name" or not k.endswith("_name")}
    table = as_table(cf_grid(vague, scale, "m" if scale == 1 else "km"))
    crs = find_space(table, None, None, UTM).crs
    np.testing.assert_allclose(convert(*table[["x", "y"]].iloc[0], UTM, crs), [X[0], Y[0]])
    with pytest.raises(ValueError, match="their own CRS"):
        find_space(table, None, None, 32634)


def test_a_rotated_pole_is_undone(fit):
    rlon, rlat = convert(X[2], Y[2], pyproj.CRS.from_cf(POLE))
    variables = {"u": (("rlat", "rlon"), [[U[2, 2]]]), "pole": ((), 0, POLE)}
    with pytest.warns(cn.DataNotice, match="stand in"):
        ours = means(fit, xr.Dataset(variables, {"rlon": [rlon], "rlat": [rlat]}))
    np.testing.assert_allclose(ours, means(fit, CELLS)[14], atol=1e-5)


def test_cell_numbers_are_named_or_refused(fit):
    image = xr.Dataset({"u": (("y", "x"), U)})
    with pytest.warns(cn.DataNotice, match="only number its cells"):
        find_space(as_table(image), None, None, None)
    with pytest.raises(ValueError, match="only number its cells"):
        means(fit, image)


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata", "nodatavals"])
def test_packed_values_are_masked_before_they_are_scaled(key):
    attrs = {key: -9999.0, "scale_factor": 0.5, "add_offset": 1}
    grid = xr.DataArray(np.int16([[4, -9999]]), {"y": [0], "x": [0, 1]}, ("y", "x"), attrs=attrs)
    np.testing.assert_equal(as_table(grid)["value"].to_numpy(), [3, np.nan])
    assert grid.attrs == attrs
    decoded = xr.decode_cf(grid.to_dataset(name="value"))
    np.testing.assert_equal(as_table(decoded)["value"].to_numpy(), [3, np.nan])


def test_an_unused_axis_is_refused():
    table = as_table(utm_grid().expand_dims(time=pd.date_range("2020", periods=3, freq="MS")))
    with pytest.raises(ValueError, match=r"3 values of 'time'.*time='time'"):
        quick(table.assign(z=np.sin(np.arange(90))))
    require_used_axes(table, ["x", "y", "TIME"], True)
    require_used_axes(table.assign(month=table["time"].dt.month), ["month"], True)
    require_used_axes(table[table["time"] == "2020-02-01"], [], True)


def test_longitude_and_latitude_need_no_gis_extra(tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["pyproj", "rasterio", "geopandas", "shapely"]))
import numpy as np, xarray as xr, cnngp_jax as cn
axes = {{"lon": ("lon", np.arange(8.0), {{"units": "degrees_east"}}), "lat": np.arange(5.0)}}
grid = xr.Dataset({{"z": (("lat", "lon"), np.sin(np.arange(40).reshape(5, 8)))}}, axes)
fit = cn.fit("z ~ 1", grid, method="conjugate", priors=cn.Priors(phi=0.01, noise_ratio=0.1))
fit.predict(grid, draws=20).save({str(tmp_path / "map.nc")!r})
assert cn.read_table({str(tmp_path / "map.nc")!r}).attrs["crs"] == "EPSG:4326"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
