"""The manual's examples and the notebooks, run as a reader would, on made-up files."""

import re
import shlex
from pathlib import Path

import dense
import geopandas
import nbformat
import numpy as np
import pytest
import rasterio
import shapely
from click.testing import CliRunner
from nbclient import NotebookClient

import cnngp_jax as cn
from cnngp_jax._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def commands(page):
    lines = "".join(examples(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("cnngp ")]


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Those that the manual names, with the columns that it uses."""
    monkeypatch.chdir(tmp_path)
    cells = np.indices((8, 10)).reshape(2, -1).T[:, ::-1] * [1, -1] + [0.5, 7.5]
    table = dense.simulate(80, points=cells, phi=0.4)
    table = table.assign(FCH=table["z"], PTC=table["u"], holdout=(table.index % 4 == 0) * 1)
    table = table.assign(hemlock=(table["z"] > 1) * 1, deficit=np.cos(table.index))
    table = table.assign(soil=table.index % 3, county=np.where(table["x"] < 5, "west", "east"))
    table = table.assign(agb=np.maximum(table["z"] + 2 * table["deficit"], 0), tcc=table["u"])
    table = table.assign(visits=4, seen=table["hemlock"] * (table.index % 4))
    fitted = table[table["holdout"] == 0]
    for name, rows in {"plots.csv": fitted, "bcef.csv.gz": table}.items():
        rows.to_csv(name, index=False)
    place = {"crs": "EPSG:28992", "transform": rasterio.Affine(1, 0, 0, 0, -1, 8)}
    with rasterio.open("stack.tif", "w", "GTiff", 10, 8, 2, dtype="float64", **place) as raster:
        bands = [table["z"].mask(table["holdout"] == 1), table["u"]]
        raster.write(np.reshape(bands, (2, 8, 10)))
    grid = table[["x", "y", "county"]].assign(depth=table["deficit"])
    grid.to_csv("grid.csv", index=False)
    tows = grid.assign(year=2019 + table.index % 3, density=table["agb"])
    tows.to_csv("tows.csv", index=False)
    counties = {"name": ["west"], "geometry": [shapely.box(0, 0, 5, 8)]}
    geopandas.GeoDataFrame(counties, crs=28992).to_file("counties.gpkg")
    return {"cn": cn, "data": fitted, "new_data": table, "plots": table, "tows": tows, "grid": grid}


@pytest.mark.manual
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if examples(p, "python") + commands(p)],
    ids=lambda page: page.stem,
)
def test_examples_run(page, files):
    for arguments in commands(page):
        if "--write" in arguments:  # The page has files of its own.
            for name in ("plots.csv", "counties.gpkg"):
                Path(name).unlink()
        if "--scheduler" in arguments:  # Clusters have their own tests.
            del arguments[(at := arguments.index("--scheduler")) : at + 2]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, (arguments, result.output)
    for block in examples(page, "python"):
        exec(block, files)
    if "prediction" in files:
        assert np.isfinite(files["prediction"].to_frame()).all(axis=None)


@pytest.mark.manual
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere():
    for page in PAGES:
        for link, heading in re.findall(r"\]\(([\w/.-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), (page, link)
            if heading:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert heading in slugs, (page, link, heading)


def test_every_public_name_is_in_the_manual_and_has_a_docstring():
    manual = "".join(page.read_text() for page in PAGES)
    for name in cn.__all__:
        value = getattr(cn, name)
        assert re.search(rf"`(cn\.)?{name}\b", manual), name
        assert re.search(rf"^::: \S+\.{name}$", manual, re.M)
        assert value.__doc__
        for member in vars(value) if isinstance(value, type) else ():
            own = getattr(value, member, None)
            inherited = any(hasattr(base, member) for base in value.__bases__)
            if callable(own) and not member.startswith("_") and not inherited:
                assert own.__doc__, (name, member)
