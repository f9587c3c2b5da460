"""With the defaults, a call gives the right value or stops and names the choices."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from click.testing import CliRunner
from placed import PLOTS, UTM, write_raster
from scipy import stats

import cnngp_jax as cn
from cnngp_jax._api import new_places
from cnngp_jax._cli.main import main
from cnngp_jax._plots.report import page

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUIET = {"n_jobs": 1, "progress": False}
SHORT = {"chains": 1, "warmup": 100, "draws": 100, "neighbors": 4, **QUIET}
GLOBE = {"coords": ("lon", "lat"), "crs": "EPSG:4326"}
RNG = np.random.default_rng(0)
# Forty plots on the 30 hectares that a raster of 50 by 60 cells of 10 m covers.
FOREST = PLOTS.assign(y=5e6 + (PLOTS["y"] - 5e6) * 5 / 6, agb=RNG.lognormal(4, 0.6, 40))
WHOLE = geopandas.GeoDataFrame(
    {"name": ["all"]}, geometry=[shapely.box(500_000, 5_000_000, 500_600, 5_000_500)], crs=UTM
)


@pytest.fixture(autouse=True)
def _afresh(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state  # in any order of tests


def quick(formula, data=FOREST, **options):
    usual = {"method": "conjugate", "neighbors": 4, "crs": UTM, **QUIET}
    return cn.fit(formula, data, priors=cn.Priors(phi=0.01, noise_ratio=2.0), **usual | options)


def means(fit, rows=None, **options):
    return fit.predict(rows, **QUIET | options).to_frame()["mean"].to_numpy()


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def level(cell=10):
    return {"u": write_raster(f"u{cell}.tif", np.zeros((500 // cell, 600 // cell)), cell)}


class TestScales:
    @pytest.mark.parametrize(
        "left", ["log(agb)", "log10(agb)", "log1p(agb)", "log(agb + 5)", "sqrt(agb)"]
    )
    def test_totals_are_of_the_column_and_rows_of_the_formula(self, left):
        fit = quick(f"{left} ~ u")
        prediction = fit.predict(FOREST, **QUIET)
        totals, rows = prediction.aggregate(weights=2), prediction.to_frame()
        assert (totals.columns.name, rows.columns.name) == ("agb", left)
        undone = fit.predict(FOREST, back_transform=True, **QUIET)
        pd.testing.assert_frame_equal(totals, undone.aggregate(weights=2))
        assert totals["mean"].item() == pytest.approx(FOREST["agb"].mean(), rel=0.1)
        kept = fit.predict(FOREST, back_transform=False, **QUIET).aggregate(weights=2)
        assert kept["total"].item() == pytest.approx(2 * rows["mean"].sum())

    @pytest.mark.parametrize("left", ["log(agb)", "log2(agb + 1)", "sqrt(agb)"])
    def test_the_signal_on_the_columns_scale_is_the_mean_of_a_new_value(self, left):
        fit, own = quick(f"{left} ~ u"), {"back_transform": True, "draws": 2000}
        signal = fit.predict(FOREST[:5], target="signal", **own, **QUIET)
        frame, draws = signal.to_frame(), signal.draws()
        np.testing.assert_allclose(frame["mean"], means(fit, FOREST[:5], **own), rtol=0.01)
        assert np.all(np.abs(draws.mean(axis=0) - frame["mean"]) < 4.5 * frame["sd"] / 2000**0.5)
        chance = signal.to_frame(above=[frame["upper"].iloc[0]]).iloc[0, -1]
        assert chance == pytest.approx(0.025)

    def test_a_map_by_windows_has_totals_of_the_column_and_names_both_scales(self, monkeypatch):
        fit = quick("log(agb) ~ u")
        expected = fit.predict(covariates=level(), **QUIET).aggregate(weights="area")
        fit.save("fit.nc")
        monkeypatch.setattr(new_places, "BLOCK_SIZE", 100)
        start = "predict fit.nc --covariate u=u10.tif --jobs 1"
        assert run(f"{start} --out a.tif --weights area --regions-out totals.csv").exit_code == 0
        totals = pd.read_csv("totals.csv").iloc[0]
        assert totals["total"] == pytest.approx(expected["total"].item(), rel=0.01)
        assert totals["total"] == pytest.approx(30 * FOREST["agb"].mean(), rel=0.15)
        assert totals["scale"] == "agb"
        for name in ("a.nc", "a.csv"):
            assert run(f"{start} --out {name}").exit_code == 0
        with rasterio.open("a.tif") as file:
            assert file.tags()["scale"] == pd.read_csv("a.csv")["scale"][0] == "log(agb)"
        assert xr.load_dataset("a.nc")["sd"].attrs["long_name"] == "sd of log(agb)"

    @pytest.mark.parametrize("left", ["I(agb^0.25)", "log(agb / (999 - agb))", "I(1 / agb)"])
    def test_totals_of_a_transform_that_cannot_be_undone_must_be_asked_for(self, left):
        fit = quick(f"{left} ~ u")
        with pytest.raises(ValueError, match=r"Cannot undo.*back_transform=False"):
            fit.predict(FOREST, **QUIET).aggregate()
        assert len(fit.predict(FOREST, back_transform=False, **QUIET).aggregate()) == 1

    def test_values_on_the_other_scale_are_not_scored(self):
        fit = quick("log(agb) ~ u")
        for undone, observed in ((False, FOREST["agb"]), (True, np.log(FOREST["agb"]))):
            with pytest.raises(ValueError, match="on the other scale"):
                fit.predict(FOREST, back_transform=undone, **QUIET).score(observed)

    @pytest.mark.parametrize(
        ("left", "slope"),
        [("log(agb)", 1 / FOREST["agb"]), ("sqrt(agb)", 0.5 / FOREST["agb"] ** 0.5)],
    )
    def test_the_likelihood_is_on_the_columns_scale(self, left, slope):
        plain = quick("t ~ u", FOREST.assign(t=FOREST.eval(left))).waic()
        found = quick(f"{left} ~ u").waic()
        assert found["elpd"] == pytest.approx(plain["elpd"] + np.log(slope).sum())
        assert found.name == "agb"

    @pytest.mark.long
    def test_a_hurdle_has_one_term_a_row_and_its_signal_is_the_mean_catch(self):
        rng = np.random.default_rng(1)
        tows = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"])
        tows["kg"] = rng.lognormal(1, 1.2, 200) * (rng.random(200) < 0.6)
        fit = cn.fit("log(kg) ~ 1", tows, hurdle=True, **SHORT)
        logs, share = np.log(tows["kg"][tows["kg"] > 0]), np.mean(tows["kg"] > 0)
        index = fit.predict(tows, target="signal", **QUIET).aggregate().iloc[0]
        assert abs(index["mean"] - share * np.exp(logs.mean() + logs.var() / 2)) < index["mean_sd"]
        draws = fit.to_arviz(log_likelihood=True)
        np.testing.assert_allclose(draws.observed_data["y"], tows["kg"])
        positive = stats.lognorm(logs.std(), scale=np.exp(logs.mean())).logpdf(tows["kg"])
        plain = np.where(tows["kg"] > 0, np.log(share) + positive, np.log(1 - share))
        terms = draws.log_likelihood["y"].mean(("chain", "draw"))
        assert np.abs(terms - plain).mean() < 0.2


class TestZeros:
    PILED = FOREST.assign(agb=FOREST["agb"].mask(FOREST.index < 8, 0))

    @pytest.mark.parametrize("left", ["agb", "log1p(agb)", "log(agb + 1)", "z + agb"])
    def test_a_pile_of_them_needs_a_family(self, left):
        with pytest.raises(ValueError, match=r"zero in 20%.*hurdle=True.*family='gaussian'"):
            cn.fit(f"{left} ~ u", self.PILED)

    def test_the_families_that_fit_counts_are_named(self):
        with pytest.raises(ValueError, match="family='negative_binomial' or 'poisson'"):
            cn.cross_validate("agb ~ u", self.PILED.round())

    def test_a_chosen_family_a_root_or_values_on_both_sides_are_fitted(self):
        signed = self.PILED.assign(agb=self.PILED["agb"] * np.sign(FOREST["u"]))
        fits = [quick("agb ~ u", self.PILED, family="gaussian"), quick("sqrt(agb) ~ u", self.PILED)]
        assert all(np.isfinite(fit.waic()).all() for fit in [*fits, quick("agb ~ u", signed)])


class TestWeights:
    def test_a_grid_has_no_total_without_them(self, monkeypatch):
        fit = quick("agb ~ u")
        scattered, cells = fit.predict(FOREST, **QUIET), fit.predict(covariates=level(), **QUIET)
        assert scattered.aggregate()["total"].item() == pytest.approx(means(fit, FOREST).sum())
        monkeypatch.setattr(new_places, "BLOCK_SIZE", 100)
        windows = fit.predict(covariates=level(), **QUIET)
        for table in (cells.aggregate(WHOLE), cells.aggregate(), windows.aggregate(WHOLE)):
            assert not any("total" in name for name in table)
        expected = cells.to_frame()["mean"].mean()
        assert windows.aggregate()["mean"].item() == pytest.approx(expected, rel=0.01)

    @pytest.mark.parametrize("name", ["Years", "wave"])
    @pytest.mark.parametrize("cell", [100, 50])
    def test_layers_are_summed_apart_whatever_their_name_and_cells(self, name, cell):
        fit = quick(f"agb ~ C({name})", FOREST.assign(**{name: np.resize([1, 2], 40)}))
        first, second = (cn.read_table(level(size)["u"]).to_dict("list") for size in (100, cell))
        layers = pd.DataFrame(first | {name: 1}), pd.DataFrame(second | {name: 2})[1:]
        grid = pd.concat(layers, ignore_index=True)
        totals = fit.predict(grid, **QUIET).aggregate(weights=1)["total"]
        np.testing.assert_allclose(totals, np.bincount(grid[name], means(fit, grid))[1:])
        patches = layers[0].assign(**{name: 1 + (layers[0].index > 12)})
        assert len(fit.predict(patches, **QUIET).aggregate(weights=1)) == 1

    @pytest.mark.parametrize("crs", [UTM, 4326])
    def test_rows_that_are_polygons_count_by_their_own_areas(self, crs):
        edges = 500_000 + np.array([0, 100, 200, 300, 600])
        stands = geopandas.GeoDataFrame(
            geometry=shapely.box(edges[:-1], 5e6, edges[1:], 5_000_500), crs=UTM
        )
        prediction = quick("agb ~ 1").predict(stands.to_crs(crs), **QUIET)
        total = prediction.to_frame()["mean"] @ [5, 5, 5, 15] / 0.9996**2
        assert prediction.aggregate(weights="area")["total"].item() == pytest.approx(total, 1e-4)
        assert prediction.aggregate()["mean"].item() == pytest.approx(total / 30, rel=1e-3)
        assert "total" not in prediction.aggregate()

    def test_scattered_rows_are_summed_and_a_reprojected_grid_is_not(self):
        fit, everywhere = quick("agb ~ 1"), geopandas.GeoSeries([shapely.box(0, 0, 1e7, 1e7)])
        trees = fit.predict(FOREST, **QUIET)
        total = trees.aggregate(everywhere.set_crs(UTM))["total"].item()
        assert total == pytest.approx(trees.to_frame()["mean"].sum())
        x, y = (np.linspace(*FOREST[name].agg(["min", "max"]), 30) for name in "xy")
        cells = geopandas.GeoSeries.from_xy(*map(np.ravel, np.meshgrid(x, y)), crs=UTM)
        assert "total" not in fit.predict(cells.to_crs(3035).to_frame(), **QUIET).aggregate()

    def test_the_mean_over_cells_in_degrees_weighs_them_by_area(self):
        plots = pd.DataFrame({"lon": RNG.uniform(0, 90, 40), "lat": RNG.uniform(0, 90, 40)})
        fit = quick("z ~ lat", plots.assign(z=plots["lat"] + RNG.normal(0, 0.01, 40)), **GLOBE)
        lon, lat = np.meshgrid(np.arange(5, 90, 10), np.arange(1, 90, 2))
        found = fit.predict(pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()}), **QUIET)
        areas = np.diff(pyproj.Proj("+proj=cea +datum=WGS84")(np.zeros(46), np.arange(0, 91, 2))[1])
        expected = np.average(lat[:, 0], weights=areas)
        assert found.aggregate()["mean"].item() == pytest.approx(expected, abs=0.02)

    def test_area_on_the_command_line_is_not_guessed_beside_such_a_column(self):
        quick("agb ~ 1").save("fit.nc")
        cn.read_table(level(100)["u"]).assign(Area=7).to_csv("grid.csv", index=False)
        line = "predict fit.nc grid.csv --out a.csv --regions-out b.csv --jobs 1 --weights"
        assert "column:area or --weights cell:area" in run(f"{line} area").stderr
        for weights, size in (("column:area", 7), ("Area", 7), ("cell:area", 1)):
            assert run(f"{line} {weights}").exit_code == 0
            expected = size * pd.read_csv("a.csv")["mean"].sum()
            assert pd.read_csv("b.csv")["total"][0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.long
class TestTime:
    MONTHS = ("2019-11", "2019-12", "2020-03")

    @pytest.fixture(scope="class")
    def fit(self):
        rng = np.random.default_rng(0)
        surveys = [
            FOREST.assign(month=month, agb=rng.normal(100 + 10 * k, 1, 40))
            for k, month in enumerate(self.MONTHS)
        ]
        return cn.fit("agb ~ u + C(month)", pd.concat(surveys), time="month", **SHORT)

    def test_months_are_dates_and_a_change_compares_the_same_cells(self, fit):
        cloudy = FOREST.assign(month=202003, u=FOREST["u"].mask(FOREST.index < 15))
        for later in (cloudy, cloudy.dropna()[::-1]):
            rows = pd.concat([FOREST.assign(month=201911), later], ignore_index=True)
            found = fit.predict(rows, **QUIET).change("2019-11", "2020-03", weights=2).iloc[0]
            assert found["n_rows"] == 25
            assert abs(found["total"] - 25 * 2 * 20) < 4 * found["total_sd"]
            assert found["ratio"] == pytest.approx(1.2, abs=0.02)
        apart = FOREST.assign(month=np.resize(self.MONTHS[:2], 40))
        with pytest.raises(ValueError, match="No place is predicted at both times"):
            fit.predict(apart, **QUIET).change(*self.MONTHS[:2])

    def test_weights_may_have_a_column_for_each_time(self, fit):
        prediction = fit.predict(FOREST, times=self.MONTHS, **QUIET)
        effort = pd.DataFrame(RNG.random((40, 3)), columns=self.MONTHS)
        expected = (prediction.to_frame()["mean"].to_numpy().reshape(3, 40).T * effort).sum()
        for weights in (effort.iloc[::-1, ::-1], effort.to_numpy().T):
            found = prediction.aggregate(weights=weights)["total"]
            np.testing.assert_allclose(found, expected)
        with pytest.raises(ValueError, match="first axis"):
            prediction.aggregate(weights=effort.to_numpy())


class TestColumns:
    DAYS = pd.Timestamp("2021-12-12") + pd.to_timedelta(np.arange(40), "D")

    @pytest.mark.parametrize(("name", "form"), [("visit", "%Y%m%d"), ("date", "%Y%j")])
    @pytest.mark.parametrize("kind", [int, str])
    def test_dates_written_as_digits_count_in_days(self, name, form, kind):
        snow = FOREST.assign(z=np.arange(40) + FOREST["u"] / 100)
        digits = snow.assign(**{name: self.DAYS.strftime(form).astype(kind)})
        fit = quick(f"z ~ {name}", digits)
        assert fit.summary().loc[name, "mean"] == pytest.approx(1, abs=0.01)
        np.testing.assert_allclose(means(fit, digits), means(fit, snow.assign(**{name: self.DAYS})))

    def test_a_formula_may_still_take_their_digits_apart(self):
        table = FOREST.assign(date=self.DAYS.strftime("%Y%m%d").astype(int))
        assert "T.2022" in quick("z ~ C(date %/% 10000)", table).summary().index[1]
        with pytest.raises(ValueError, match="also takes them for numbers"):
            quick("z ~ date + I(date > 20220101)", table)

    @pytest.mark.parametrize("kind", ["category", str, int])
    def test_a_year_may_be_both_a_factor_and_a_coordinate(self, kind):
        years = pd.Series(np.resize([2019, 2020], 40))
        table = FOREST.assign(year=years.astype(kind), z=10 * (years - 2019) + FOREST["u"] / 10)
        fit = quick("z ~ C(year)", table, coords=("x", "y", "year"))
        for new in (table, table.assign(year=years)):
            np.testing.assert_allclose(means(fit, new), table["z"], atol=0.5)

    @pytest.mark.parametrize("right", ["cr(u, df=2)", "0 + cr(u, 2)"])
    def test_a_spline_of_two_knots_is_a_line(self, right):
        expected = means(quick("z ~ u"), FOREST)
        np.testing.assert_allclose(means(quick(f"z ~ {right}"), FOREST), expected, atol=0.02)

    def test_the_estimator_takes_named_degrees_on_the_globe(self):
        table = pd.DataFrame({"lat": RNG.uniform(77, 79, 40), "lon": RNG.uniform(10, 20, 40)})
        model = cn.CNNGPRegressor(method="conjugate", neighbors=4).fit(table, FOREST["z"])
        heights = model.fit_.geometry.coords[:, 2]
        np.testing.assert_allclose(heights, 6371 * np.sin(np.radians(table["lat"])), rtol=1e-5)


@pytest.mark.long
class TestNewRows:
    def test_groups_must_be_given_and_known_unless_new_ones_are_meant(self):
        number = np.arange(40) % 4
        plots = FOREST.assign(county=[f"0{1001 + k}" for k in number], z=FOREST["u"] + 20 * number)
        fit = cn.fit("z ~ u + (1 | county)", plots, **SHORT)
        np.testing.assert_allclose(means(fit, plots), plots["z"], atol=1)
        np.testing.assert_array_equal(
            means(fit, plots.assign(county=1001 + number)), means(fit, plots)
        )
        other = plots.assign(county=plots["county"].mask(number == 0, "1001"))
        for rows, message in ((FOREST, "lack 'county'"), (other, "the level '1001'")):
            with pytest.raises(ValueError, match=f"{message}.*unseen='new'"):
                fit.predict(rows)
            assert fit.predict(rows, unseen="new", **QUIET).to_frame()["sd"][0] > 5
        gaps = plots.assign(county=plots["county"].mask(number == 0))
        for found in (means(fit, other, unseen="missing"), means(fit, gaps)):
            np.testing.assert_array_equal(np.isnan(found), number == 0)

    def test_trials_and_all_of_an_offset_must_be_given(self):
        plots = FOREST.assign(hits=np.arange(40) % 5, tries=6, area=2.0, hours=3.0)
        options = {"family": "binomial", "trials": "tries", "offset": "log(area * hours)"}
        fit = cn.fit("hits ~ 1", plots, **options, **SHORT)
        with pytest.raises(ValueError, match=r"lack the trials.*trials=1"):
            fit.predict(plots.drop(columns="tries"))
        np.testing.assert_allclose(
            means(fit, plots.drop(columns="tries"), trials=6), means(fit, plots)
        )
        with pytest.raises(ValueError, match=r"part of the offset.*lack 'hours'"):
            fit.predict(plots.drop(columns="hours"))
        unit = means(fit, plots.assign(area=1, hours=1))
        np.testing.assert_allclose(means(fit, plots.drop(columns=["area", "hours"])), unit)


class TestCovariates:
    ASPECT = RNG.choice([350.0, 10.0, 40.0, 300.0], (50, 60))

    @pytest.mark.parametrize(
        ("term", "cells"),
        [
            ("cos(a * pi / 180)", np.cos(np.radians(ASPECT))),
            ("I(u * log(a))", np.log(ASPECT)),
            ("poly(a, 1)", ASPECT),
        ],
    )
    def test_a_raster_is_transformed_and_then_interpolated(self, term, cells):
        raw, done = (
            {"a": write_raster(*pair, 10)} for pair in (("a.tif", self.ASPECT), ("b.tif", cells))
        )
        quick(f"z ~ {term}", covariates=raw).save("fit.nc")
        plain = quick("z ~ I(u * a)" if "u" in term else "z ~ a", covariates=done)
        new = FOREST.assign(x=FOREST["x"].to_numpy()[::-1])
        found = means(cn.load("fit.nc"), new, covariates=raw)
        np.testing.assert_allclose(found, means(plain, new, covariates=done), atol=0.02)

    def test_a_cyclic_spline_of_aspect_knows_that_north_lies_between_350_and_10(self):
        plots = FOREST.assign(a=np.linspace(0, 360, 40))
        plots["z"] = np.cos(np.radians(plots["a"])) + FOREST["u"] / 100
        fit = quick("z ~ cc(a, df=6)", plots)
        north = {"a": write_raster("a.tif", RNG.choice([350.0, 10.0], (50, 60)), 10)}
        np.testing.assert_allclose(means(fit, FOREST, covariates=north), 0.985, atol=0.05)

    @pytest.mark.parametrize("term", ["C(a %/% 100)", "I(a > 100)"])
    def test_classes_made_in_the_formula_are_those_of_the_nearest_cell(self, term):
        rows, columns = (5_000_500 - FOREST["y"]) // 10, (FOREST["x"] - 500_000) // 10
        nearest = FOREST.assign(a=self.ASPECT[rows.astype(int), columns.astype(int)])
        found = quick(f"z ~ {term}", covariates={"a": write_raster("a.tif", self.ASPECT, 10)})
        pd.testing.assert_frame_equal(found.summary(), quick(f"z ~ {term}", nearest).summary())

    def test_a_focal_mean_does_not_map_the_sea(self):
        land = np.where(np.arange(60) < 40, self.ASPECT, np.nan)
        rasters = {"a": write_raster("a.tif", land, 10)}
        fit = quick("z ~ focal(a, 50)", covariates=rasters)
        np.testing.assert_array_equal(
            np.isnan(means(fit, covariates=rasters)), np.isnan(land).ravel()
        )

    @pytest.mark.parametrize("count", [1, 300])
    def test_a_code_in_a_raster_must_be_declared_however_rare(self, count):
        cover = RNG.integers(0, 100, (1000, 1200)).astype("uint8")
        cover[0, :count] = 255
        rasters, fit = (
            {"a": write_raster("a.tif", cover, 0.5)},
            quick("z ~ a", FOREST.assign(a=cover[1, :40])),
        )
        corner = pd.DataFrame({"x": 500_000.25, "y": [5_000_499.75, 5_000_499.25]})
        with pytest.raises(ValueError, match="--missing a=255"):
            fit.predict(corner, covariates=rasters)
        found = means(fit, corner, covariates=rasters, missing={"a": 255})
        assert np.isnan(found).tolist() == [True, False]

    def test_declared_codes_are_left_out_on_the_command_line(self):
        FOREST.assign(a=np.r_[255, np.arange(39)]).to_csv("plots.csv", index=False)
        line = "fit plots.csv --formula z~a --method conjugate --prior phi=0.01 --out fit.nc"
        assert "--missing a=255" in run(line).stderr
        for missing, sites in (("255", 39), ("a=255", 39), ("a=none", 40)):
            assert f"{sites} sites" in run(f"{line} --missing {missing}").stdout

    @pytest.mark.parametrize("values", [[10.0, 20.0, 15.0], ["clay", "peat", "sand"]])
    def test_polygons_give_the_value_of_the_one_that_holds_the_point(self, values):
        edges = 500_000 + np.array([0, 400, 500, 600])
        strips = shapely.box(edges[:-1], 5e6, edges[1:], 5_000_500)
        soil = geopandas.GeoDataFrame({"soil": values}, geometry=strips, crs=UTM)
        soil.to_crs(4326).to_file("soil.gpkg")
        known = FOREST.assign(soil=np.take(values, np.searchsorted(edges, FOREST["x"]) - 1))
        expected = quick("z ~ soil", known)
        for source in (soil, "soil.gpkg"):
            fit = quick("z ~ soil", covariates={"soil": source})
            pd.testing.assert_frame_equal(fit.summary(), expected.summary())
        beyond = pd.DataFrame({"x": [500_390, 500_610], "y": 5_000_100})
        assert np.isnan(means(fit, beyond, covariates={"soil": soil})).tolist() == [False, True]
        with pytest.raises(ValueError, match="with different values overlap"):
            quick("z ~ soil", covariates={"soil": soil.set_geometry(soil.buffer(90))})


def test_the_report_shows_no_plot_unless_asked(monkeypatch):
    FOREST.to_csv("plots.csv", index=False)
    model = "plots.csv --formula z~x --method conjugate --prior phi=0.01 --jobs 1"
    assert run(f"fit {model} --out fit.nc").exit_code == 0
    assert run(f"cv {model} --folds 2 --out cv.csv").exit_code == 0
    figures = []
    monkeypatch.setattr(page, "image", lambda figure, _: figures.append(figure) or "")

    def shown(options):
        figures.clear()
        assert run(f"report fit.nc --out a.html --cv cv.csv {options}").exit_code == 0
        panels = [axes for figure in figures for axes in figure.axes]
        across = [dots.get_offsets()[:, 0] for axes in panels for dots in axes.collections]
        across += [line.get_xdata() for axes in panels for line in axes.lines]
        return sum(np.isclose(each, FOREST["x"][7], rtol=1e-12).any() for each in across)

    assert shown("") == shown("--new plots.csv") == shown(f"--covariate u={level()['u']}") == 0
    assert shown("--show-plots") == 3


def test_a_workbook_of_like_sheets_must_be_told_which_and_a_hidden_one_is_passed_over():
    with pd.ExcelWriter("a.xlsx") as book, pd.ExcelWriter("b.xlsx") as hiding:
        for writer in (book, hiding):
            FOREST[:5].to_excel(writer, sheet_name="checked", index=False)
            FOREST.to_excel(writer, sheet_name="raw", index=False)
        hiding.book["raw"].sheet_state = "hidden"
    with pytest.raises(ValueError, match="have like columns"):
        cn.read_table("a.xlsx")
    assert len(cn.read_table("b.xlsx")) == 5
