import gzip

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
import rasterio
import xarray as xr

import cnngp_jax as cn
from cnngp_jax._data.places.frames import as_table
from cnngp_jax._io.reading import limits

CLEAN = "x,y,höhe,soil\n1.5,20,1234.25,clay\n2.5,-30,,none\n3.25,40,7.5,clay\n"
EXPECTED = {
    "x": [1.5, 2.5, 3.25],
    "y": [20, -30, 40],
    "höhe": [1234.25, np.nan, 7.5],
    "soil": ["clay", "none", "clay"],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "declared separator": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1234", "1.234").encode(),
    "titles": ("Survey, spring\nPlots,,,\n\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "closing separators": CLEAN.replace("\n", ",\n").encode(),
    "units": CLEAN.replace("soil\n", "soil\nm,m,cm,\n").encode(),
    "footer": (CLEAN + "\nSource: a survey\n").encode(),
    "minus sign": CLEAN.replace("-", "\u2212").encode(),
} | {
    f"missing as {word}": CLEAN.replace(",,", f",{word},").encode()
    for word in ("NA", "n/a", "#N/A", "NULL", "None", "-", ".", "?")
}


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return cn.read_table(tmp_path / "data.csv", **options)


def assert_clean(table):
    np.testing.assert_equal(table.to_dict("list"), EXPECTED)


@pytest.mark.filterwarnings("ignore::cnngp_jax.DataNotice")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


@pytest.mark.filterwarnings("ignore::cnngp_jax.DataNotice")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("names", ["µg/m³,°C", "Ää,½", "±,‰", "Þórður,“old”"])
def test_symbols_keep_their_spelling(tmp_path, names, encoding):
    assert ",".join(read(tmp_path, f"{names}\n1,2\n".encode(encoding))) == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "header row"),
        ("x;y\n1.234;5\n", "'1.234' in column 'x', line 2.*decimal"),
        ('x,y\n"1,234",5\n', "'1,234' in column 'x', line 2.*decimal"),
        ("x;y\n1,5;1\n2.5;2\n3,5;3\n", "'2.5' in column 'x', line 3"),
        ("x,y,z\n1,2,3\n4,5\n6,7,8\n", "line 3 has 2 cells"),
        ("x,y,z\n1,2,3\n4,5,6,7\n6,7,8\n", "line 3 has 4 cells"),
        ('x,y\n1,"a\n2,b\n3,c\n', "line 2 opens a quotation"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "ended before"),
        ("x,почва\n1,2\n".encode("cp1251"), "neither Unicode.*encoding"),
        (("x,土壤\n" + "1,2\n" * 5000).encode("gbk"), "neither Unicode.*encoding"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_an_unclear_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_unclear(tmp_path):
    assert read(tmp_path, "x;y\n1.234;5\n", decimal=",")["x"].item() == 1234
    assert list(read(tmp_path, "ж,y\n1,2\n".encode("cp1251"), encoding="cp1251")) == ["ж", "y"]
    with pytest.warns(cn.DataNotice, match="-9999"):
        read(tmp_path, "x,y\n-9999,1\n3,2\n")
    assert read(tmp_path, "x,y\n-9999.0,1\n3,2\n", missing=["-9999"])["x"].isna().sum() == 1


def test_codes_keep_their_zeros_and_rows_their_lines(tmp_path):
    assert read(tmp_path, "T\ncode,y\n01001,1\n\n12,2\n")["code"].to_dict() == {3: "01001", 5: "12"}


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(ValueError, match="Parquet"):
        read(tmp_path, gzip.compress(b"1,2\n" * 1000))


def test_workbooks_parquet_and_polars(tmp_path):
    table = pd.DataFrame(EXPECTED)
    table.to_excel(tmp_path / "data.xlsx", index=False, startrow=2, startcol=1)
    table.to_parquet(tmp_path / "data.parquet")
    assert_clean(cn.read_table(tmp_path / "data.xlsx"))
    assert_clean(cn.read_table(tmp_path / "data.parquet"))
    assert_clean(as_table(polars.DataFrame(EXPECTED).lazy()))


@pytest.mark.parametrize("name", ["data.gpkg", "data.parquet"])
def test_features_keep_their_crs_and_outrank_stale_columns(tmp_path, name):
    points = geopandas.points_from_xy([5, 6], [50, 51])
    features = geopandas.GeoDataFrame({"x": [0, 1]}, geometry=points, crs=4326)
    (features.to_file if name.endswith("gpkg") else features.to_parquet)(tmp_path / name)
    table = cn.read_table(tmp_path / name)
    assert table[list(table.attrs["coords"])].to_numpy().tolist() == [[5, 50], [6, 51]]
    assert "WGS 84" in table.attrs["crs"]


def test_a_raster_gives_cell_centres_scaled_values_and_gaps(tmp_path):
    profile = {
        "width": 2,
        "height": 2,
        "count": 1,
        "dtype": "int16",
        "nodata": -1,
        "crs": "EPSG:32619",
    }
    transform = rasterio.Affine(10, 0, 100, 0, -10, 500)
    with rasterio.open(tmp_path / "a.tif", "w", transform=transform, **profile) as raster:
        raster.write(np.array([[[2, -1], [6, 8]]], dtype="int16"))
        raster.scales = (0.5,)
    table = cn.read_table(tmp_path / "a.tif")
    expected = {"x": [105, 115, 105, 115], "y": [495, 495, 485, 485], "band_1": [1, np.nan, 3, 4]}
    np.testing.assert_equal(table.to_dict("list"), expected)
    assert cn.read_table(tmp_path / "a.tif", missing=["4"])["band_1"].count() == 2
    assert "UTM zone 19N" in table.attrs["crs"]


def test_a_grid_in_degrees_is_recognised():
    lon = ("lon", [1.0, 2.0], {"units": "degrees_east"})
    grid = xr.DataArray([[3, 4]], {"lat": [9.0], "lon": lon}, ("lat", "lon"), name="t")
    edges = (("lon", "side"), [[0.5, 1.5], [1.5, 2.5]])
    grid["lon"].attrs["bounds"] = "edges"
    table = as_table(grid.to_dataset().assign(edges=edges))
    assert table.to_dict("list") == {"t": [3, 4], "lat": [9, 9], "lon": [1, 2]}
    assert (table.attrs["coords"], table.attrs["crs"]) == (("lon", "lat"), "EPSG:4326")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "gpkg", "tif", "nc"])
def test_a_damaged_file_is_a_clear_error(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_text("not that format")
    with pytest.raises(ValueError, match="Cannot read"):
        cn.read_table(tmp_path / f"a.{suffix}")
