"""Vector files, rasters and netCDF."""

import shutil
import warnings

import geopandas
import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr

import cnngp_jax as cn
from cnngp_jax._io.reading import gis, limits
from cnngp_jax._io.reading.gis import read_features

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

POINTS = geopandas.GeoDataFrame(
    {"ele": [1.5, 2.5]}, geometry=geopandas.points_from_xy([5, 6], [50, 51]), crs=4326
)
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 5_000_060)}
BAND = np.array([[1, 2, 3], [4, 5, 6]])


def write_raster(path, bands, dtype="int16", scales=None, **profile):
    profile = {"driver": "GTiff", "width": 3, "height": 2, "count": len(bands)} | PLACE | profile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with rasterio.open(path, "w", dtype=dtype, **profile) as raster:
            raster.write(np.array(bands, dtype))
            if scales:
                raster.scales = scales
    return path


def write_netcdf(path, values, dtype, engine="h5netcdf", **attrs):
    stored = xr.Variable(("y", "x"), np.array([values], dtype), attrs)
    grid = xr.Dataset({"z": stored}, {"x": np.arange(len(values)) * 30.0, "y": [15.0]})
    grid.to_netcdf(path, engine=engine, encoding={"z": {"_FillValue": None}})
    return path


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "ending",
    ["shp", "geojson", "geojsonl", "fgb", "kml", "gml", "gpx", "gdb", "sqlite", "tab", "parquet"],
)
def test_vector_formats(tmp_path, ending, zipped):
    (folder := tmp_path / "in").mkdir()
    path = folder / f"plots.{ending}"
    (POINTS.to_parquet if ending == "parquet" else POINTS.to_file)(path)
    before = set(folder.iterdir())
    path = shutil.make_archive(tmp_path / "plots", "zip", folder) if zipped else path
    table = cn.read_table(path).sort_values("x")
    np.testing.assert_allclose(table[["x", "y", "ele"]].astype(float), [[5, 50, 1.5], [6, 51, 2.5]])
    assert "WGS" in table.attrs["crs"]
    np.testing.assert_allclose(sorted(read_features(path, None).geometry.x), [5, 6])
    assert set(folder.iterdir()) == before


@pytest.mark.parametrize("driver", ["GeoJSON", "GPKG", "FlatGeobuf"])
def test_vectors_are_found_by_content(tmp_path, driver):
    ending = {"GeoJSON": "json", "GPKG": "gpkg", "FlatGeobuf": "fgb"}[driver]
    POINTS.to_file(tmp_path / f"a.{ending}", driver=driver)
    table = cn.read_table((tmp_path / f"a.{ending}").rename(tmp_path / "download"))
    assert sorted(table["x"]) == [5, 6]


def test_layers_and_files_without_geometry(tmp_path):
    for name in ("plots", "stands"):
        POINTS.assign(name=name).to_file(tmp_path / "a.gpkg", layer=name)
    assert cn.read_table(tmp_path / "a.gpkg", layer="stands")["name"][0] == "stands"
    for layer in (None, "roads"):
        with pytest.raises(ValueError, match=r"\['plots', 'stands'\]; choose one with --which"):
            read_features(tmp_path / "a.gpkg", layer, "--which")
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="no geometries"):
        read_features(tmp_path / "a.parquet", None)


def test_a_lost_crs_is_pointed_out(tmp_path):
    POINTS.to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    with pytest.warns(cn.DataNotice, match=r"a\.shp has no \.prj"):
        assert cn.read_table(tmp_path / "a.shp").attrs["crs"] is None
    (tmp_path / "a.shx").unlink()
    with pytest.raises(ValueError, match=r"needs its \.shx"):
        cn.read_table(tmp_path / "a.shp")
    (tmp_path / "a.geojson").write_text(shapely.to_geojson(shapely.Point(5e5, 5e6)))
    with pytest.warns(cn.DataNotice, match="too large"):
        assert cn.read_table(tmp_path / "a.geojson").attrs["crs"] is None


RASTERS = {
    **{"vrt": "VRT", "asc": "AAIGrid", "txt": "AAIGrid", "img": "HFA", "dat": "ENVI"},
    **{"bil": "EHdr", "jp2": "JP2OpenJPEG", "grib2": "GRIB", "gpkg": "GPKG", "unknown": "GTiff"},
    **{"grd": "RRASTER", "sdat": "SAGA", "rst": "RST"},
}


@pytest.mark.parametrize("ending", RASTERS)
def test_raster_formats(tmp_path, ending):
    source, path = write_raster(tmp_path / "source.tif", [BAND]), tmp_path / f"a.{ending}"
    exact = {"REVERSIBLE": "YES", "QUALITY": 100} if ending == "jp2" else {}
    rasterio.shutil.copy(source, path, driver=RASTERS[ending], **exact)
    table = cn.read_table(path)
    np.testing.assert_allclose(table, cn.read_table(source))
    assert table.attrs["grid"]["shape"] == (2, 3)
    np.testing.assert_allclose(table.attrs["grid"]["transform"], PLACE["transform"][:6], atol=1e-6)
    assert table.attrs["crs"]


def test_xyz_is_a_raster_only_without_a_header(tmp_path):
    source = write_raster(tmp_path / "source.tif", [BAND])
    rasterio.shutil.copy(source, tmp_path / "a.xyz", driver="XYZ")
    np.testing.assert_allclose(cn.read_table(tmp_path / "a.xyz"), cn.read_table(source))
    (tmp_path / "b.xyz").write_text("x y z agb\n0 0 1 2\n1 0 3 4\n")
    assert cn.read_table(tmp_path / "b.xyz")["agb"].tolist() == [2, 4]


def test_rasters_within_a_file(tmp_path):
    path = write_raster(tmp_path / "a.gpkg", [BAND], driver="GPKG", RASTER_TABLE="low")
    write_raster(path, [BAND * 2], driver="GPKG", RASTER_TABLE="high", APPEND_SUBDATASET="YES")
    with pytest.raises(ValueError, match=r"'low'.*choose one with layer"):
        cn.read_table(path)
    POINTS.to_file(path, layer="plots")
    assert cn.read_table(path, layer="high").iloc[:, 2].tolist() == [2, 4, 6, 8, 10, 12]
    assert len(cn.read_table(path)) == 2


def test_cell_numbers_do_not_pose_as_coordinates(tmp_path):
    with pytest.warns(cn.DataNotice, match="x and y are cell numbers"):
        cn.read_table(write_raster(tmp_path / "a.tif", [BAND], crs=None, transform=None))


def test_alpha_bands_masks_and_no_data_all_count(tmp_path):
    path = write_raster(tmp_path / "a.tif", [BAND, BAND, (BAND > 1) * 255], "float32")
    with rasterio.open(path, "r+") as raster:
        roles = rasterio.enums.ColorInterp
        raster.colorinterp = [roles.gray, roles.undefined, roles.alpha]
    assert cn.read_table(path)["band_2"].dropna().tolist() == [2, 3, 4, 5, 6]
    with rasterio.open(write_raster(tmp_path / "b.tif", [BAND], nodata=6), "r+") as raster:
        raster.write_mask(BAND > 2)
    assert cn.read_table(tmp_path / "b.tif")["band_1"].dropna().tolist() == [3, 4, 5]


def test_a_mosaic_of_remote_files_is_refused_unopened(tmp_path, monkeypatch):
    monkeypatch.setattr(gis, "_layers", None)
    monkeypatch.setattr(gis, "read_raster", None)
    (tmp_path / "a.vrt").write_text("<VRTDataset><SourceFilename>/vsicurl/</SourceFilename>")
    with pytest.raises(ValueError, match="on a server"):
        cn.read_table(tmp_path / "a.vrt")


@pytest.fixture(params=["tif", "nc"])
def column(request, tmp_path):
    """The values read from a raster or a netCDF file that stores these six."""

    def read(values, dtype, scale=None, **options):
        if request.param == "tif":
            bands = np.reshape(values, (1, 2, 3))
            path = write_raster(tmp_path / "a.tif", bands, dtype, scale and (scale,))
        else:
            packing = {"scale_factor": scale} if scale else {}
            path = write_netcdf(tmp_path / "a.nc", values, dtype, **packing)
        return cn.read_table(path, **options).drop(columns=["x", "y"]).iloc[:, 0].tolist()

    return read


@pytest.mark.parametrize(
    ("code", "dtype", "scale", "missing"),
    [
        (-7777, "int16", 0.5, "-7777"),
        (-7778, "int16", 0.5, "-3889"),
        (-77.7, "float32", None, "-77.7"),
        (-77.7, "float32", 0.5, "-77.7"),
        (np.finfo("f4").min, "float32", None, "-3.4e38"),
    ],
)
def test_missing_matches_stored_and_scaled_values(column, code, dtype, scale, missing):
    values = column([code, 2, 4, 6, 8, 10], dtype, scale, missing=[missing])
    np.testing.assert_equal(values, np.array([np.nan, 2, 4, 6, 8, 10]) * (scale or 1))


def test_undeclared_codes(column):
    with pytest.warns(cn.DataNotice, match="--missing=-9999"):
        assert column([-9999, 2, 4, 6, 8, 10], "int16")[0] == -9999
    with pytest.warns(cn.DataNotice, match="stored as -9999 before scaling"):
        np.testing.assert_equal(column([-9999, 2, 4, 6, 8, 10], "int16", 0.5)[:2], [np.nan, 1])
    with pytest.warns(cn.DataNotice, match="read as missing"):
        np.testing.assert_equal(column([9.96921e36, 2, 4, 6, 8, 10], "float32")[:2], [np.nan, 2])
    assert column([-999, -800, -20, 0, 300, 999], "int16", 0.5)[0] == -499.5


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"valid_range": np.int16([0, 100]), "scale_factor": 0.5}, [np.nan, 5, 50, np.nan]),
        ({"valid_range": [0.0, 60.0], "scale_factor": 0.5}, [np.nan, 5, 50, 60]),
        ({"valid_min": np.int16(10)}, [np.nan, 10, 100, 120]),
        ({"missing_value": np.int16([-5, 120]), "add_offset": 1.0}, [np.nan, 11, 101, np.nan]),
    ],
)
def test_cf_gaps(tmp_path, engine, attrs, expected):
    path = write_netcdf(tmp_path / "a.cdf", [-5, 10, 100, 120], "int16", engine, **attrs)
    np.testing.assert_equal(cn.read_table(path)["z"].tolist(), expected)


@pytest.mark.parametrize(
    ("units", "calendar", "expected"),
    [
        ("days since 2000-01-01", "standard", "2000-02-29"),
        ("days since 2000-01-01", "noleap", "2000-03-01"),
        ("days since 2000-01-01", "360_day", "2000-02-30"),
        ("months since 2000-01-01", "standard", "59"),
    ],
)
def test_cf_calendars(tmp_path, units, calendar, expected):
    time = ("time", [0, 59], {"units": units, "calendar": calendar})
    values = (("time", "y", "x"), np.ones((2, 1, 1)))
    grid = xr.Dataset({"z": values}, {"time": time, "y": [15.0], "x": [15.0]})
    grid.to_netcdf(tmp_path / "a.nc4", engine="h5netcdf")
    assert str(cn.read_table(tmp_path / "a.nc4")["time"].iloc[1]).startswith(expected)


def test_hdf5_groups_and_variables(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["one/x"], file["one/y"], file["one/agb"] = [1.5, 2.5], [3.5, 4.5], [7, 8]
        file["two/agb"], file["two/other"] = [9, 10], [1, 2, 3]
    with pytest.raises(ValueError, match=r"groups \['one', 'two'\]"):
        cn.read_table(tmp_path / "a.h5")
    assert cn.read_table(tmp_path / "a.h5", layer="one")["agb"].tolist() == [7, 8]
    assert cn.read_table(tmp_path / "a.h5", layer="two/agb")["agb"].tolist() == [9, 10]


def test_huge_grids_are_refused_before_they_are_loaded(tmp_path):
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"x": 10**11}
        for name in ("x", "z"):
            file.create_variable(name, ("x",), "f8", chunks=(1000,))
    size = 'rasterXSize="999999" rasterYSize="999999"'
    (tmp_path / "a.vrt").write_text(f"<VRTDataset {size}><VRTRasterBand/></VRTDataset>")
    for name in ("a.nc", "a.vrt"):
        with pytest.raises(ValueError, match=f"{name}: it has .* the limit is .*crop"):
            cn.read_table(tmp_path / name)


@pytest.mark.parametrize("ending", ["parquet", "feather", "gpkg"])
def test_a_table_too_large_for_memory_is_refused(tmp_path, monkeypatch, ending):
    getattr(POINTS, f"to_{ending}", POINTS.to_file)(tmp_path / f"a.{ending}")
    monkeypatch.setattr(limits, "memory_limit", lambda: 100)
    with pytest.raises(ValueError, match=rf"a\.{ending}: its 2 \w+ need about"):
        cn.read_table(tmp_path / f"a.{ending}")
