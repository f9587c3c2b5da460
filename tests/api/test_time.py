"""Space and time: the density, recovery, joint predictions, totals, files and the command line."""

from functools import cache

import dense
import geopandas
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from click.testing import CliRunner
from scipy import stats
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._cli.main import main
from cnngp_jax._gp.graph import visit_graph
from cnngp_jax._gp.space_time import time_step
from cnngp_jax._infer.joint.elimination import by_levels
from cnngp_jax._infer.starts import Start, settle_priors
from cnngp_jax._infer.target import Process
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.settling import Settling
from cnngp_jax._predict.predicting import Estimand, make_predictor
from cnngp_jax._predict.predictor import RowDesign
from cnngp_jax._predict.stream import Settings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LASTING, PASSING, NOISE = (1.0, 3.0), (0.5, 5.0, 0.4), 0.1
NAMES = ["sigma_sq", "phi", *(f"{name}[space-time]" for name in ("sigma_sq", "phi", "phi_time"))]
TRUTH = dict(zip([*NAMES, "tau_sq"], [*LASTING, *PASSING, NOISE], strict=True))
QUICK = {"chains": 1, "warmup": 300, "draws": 500, "n_jobs": 1, "progress": False}
YEARS = np.array([2001, 2002, 2003, 2005, 2008])
GRID = pd.DataFrame(np.indices((5, 4)).reshape(2, -1).T * 0.2 + 0.1, columns=["x", "y"])
GRID = GRID.assign(u=0.0, side=np.where(GRID["x"] < 0.4, "west", "east"), area=2.0)


def survey(places, years, seed=0):
    rng, visits = np.random.default_rng(seed), np.column_stack([places, years])
    covariance = dense.survey_covariance(visits, visits, LASTING, PASSING)
    u, noise, w = rng.standard_normal((3, len(visits)))
    w = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(w))) @ w
    z = 1 + 2 * u + w + np.sqrt(NOISE) * noise
    return pd.DataFrame(
        {"x": places[:, 0], "y": places[:, 1], "year": years, "u": u, "w": w, "z": z}
    )


def visits_of(table):
    return table[["x", "y", "year"]].to_numpy(float)


RNG = np.random.default_rng(1)
# Some plots are visited once, some in several years, and a few twice in one.
SMALL = survey(RNG.random((30, 2))[RNG.integers(30, size=60)], RNG.choice(YEARS, 60))


@cache
def with_known_covariance():
    options = QUICK | {"neighbors": 59, "warmup": 100, "draws": 4000, "chains": 2}
    return cn.fit("z ~ u", SMALL, time="year", priors=cn.Priors(by_name=TRUTH), **options)


def dense_posterior(new):
    """The mean and covariance of the signal, with beta integrated out."""

    def between(a, b):
        trend = 1e6 * (1 + np.outer(a["u"], b["u"]))
        return dense.survey_covariance(visits_of(a), visits_of(b), LASTING, PASSING) + trend

    gain = np.linalg.solve(between(SMALL, SMALL) + NOISE * np.eye(60), between(SMALL, new)).T
    return gain @ SMALL["z"], between(new, new) - gain @ between(SMALL, new)


def at(times, rows=GRID):
    return pd.concat([rows.assign(year=time) for time in times], ignore_index=True)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("lonlat", [False, True])
def test_the_density_is_the_dense_gps_when_every_earlier_site_is_a_neighbour(lonlat):
    unit = 111.0 if lonlat else 1.0
    truth = TRUTH | {name: TRUTH[name] / unit for name in ("phi", "phi[space-time]")}
    options = {
        "time": "year",
        "neighbors": 59,
        "lonlat": lonlat,
        "priors": cn.Priors(by_name=truth),
    }
    spec = Settling().settle(ModelOptions("z ~ u", SMALL, **options))[1][0].spec
    start, rng = Start(spec, settle_priors(spec)), np.random.default_rng(0)
    covariances = (
        lambda p: dense.covariance(p, p, 1, truth["phi"]),
        lambda p: dense.space_time_covariance(p, p, 1, truth["phi[space-time]"], PASSING[2]),
    )
    counts = [len(SMALL.drop_duplicates(columns)) for columns in (["x", "y"], ["x", "y", "year"])]
    assert [each.n_sites for each in start.geometries] == counts
    for process, geometry, of in zip(
        start.target.processes, start.geometries, covariances, strict=True
    ):
        law = stats.multivariate_normal(cov=of(geometry._graph.points))
        w, factors = (
            law.rvs(random_state=rng),
            jax.jit(Process.factors)(process, start.typical().values),
        )
        ours = factors.log_determinant + stats.norm.logpdf(process.whiten(factors, w)).sum()
        assert ours == pytest.approx(law.logpdf(w), abs=1e-4)


def test_visits_are_stored_after_their_neighbours_which_are_the_nearest_in_two_metrics():
    metric = np.diag([1.0, 1.0, 9.0])
    visits = np.random.default_rng(0).random((80, 3))
    new = by_levels(visit_graph(visits, 6, metric))
    np.testing.assert_array_equal(new.points[new.slot_of_site], visits)
    assert np.all(new.neighbors <= np.arange(80)[:, None])
    seen = (new.points @ metric)[new.sequence]
    assert dense.maximin(seen) == list(range(80))
    for rank in range(6, 80):
        found = set(new.neighbors[new.sequence[rank]])
        assert len(found) == 6
        assert found <= set(new.sequence[:rank])
        for points, count in ((seen, 4), (seen / [1, 1, 16], 2)):
            assert found >= set(new.sequence[dense.nearest(points[:rank], points[rank], count)])


def test_the_step_is_the_gap_between_surveys_however_their_times_are_scattered():
    assert time_step(np.repeat([2003.0, 2004, 2005, 2007, 2009], 100)) == 1
    assert time_step(np.array([0.0, 5.0, 5.0])) == 5
    assert time_step(np.linspace(0, 100, 2001)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"year": 2001}, {}, "only one value"),
        ({"year": ["spring", "autumn"] * 30}, {}, "should hold numbers, but has text"),
        ({"year": SMALL["year"].where(SMALL.index != 3)}, {}, "'year' is missing .* row 3"),
        ({}, {"time": "yeer"}, "Did you mean 'year'"),
        ({}, {"coords": ["x", "y", "year"]}, "both the time and one of coords"),
        ({}, {"method": "response"}, "with time is not supported"),
        ({}, {"clustering": "leader"}, "time with leader"),
        ({}, {"kernel": "spherical", "lonlat": True}, "time would be a fourth"),
    ],
)
def test_what_cannot_be_a_time_is_refused_by_name(change, options, message):
    with pytest.raises(ValueError, match=message):
        cn.fit("z ~ u", SMALL.assign(**change), **{"time": "year"} | options)


def test_the_same_value_at_another_time_is_no_duplicate():
    table = pd.concat([SMALL, SMALL.assign(year=SMALL["year"] + 20)], ignore_index=True)
    assert len(Settling().settle(ModelOptions("z ~ u", table, time="year"))[1][0].rows) == 120


@pytest.mark.long
class TestAgainstTheDenseGP:
    TIMES = (2002, 2004, 2011)  # observed, between and ahead

    def prediction(self, rows=GRID, **options):
        options = {"target": "signal", "neighbors": 100, "draws": 4000, "progress": False} | options
        return with_known_covariance().predict(rows, times=self.TIMES, **options)

    def assert_same_law(self, draws, new):
        mean, covariance = dense_posterior(new)
        standard = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
        # The draws come from a thousand of w.
        assert np.abs(standard.mean(axis=1)).max() < 4.5 / np.sqrt(1000)
        assert np.abs(np.cov(standard) - np.eye(len(new))).max() < 5 * np.sqrt(2 / 1000)

    def test_draws_are_joint_across_times_and_at_fitted_plots(self):
        rows = pd.concat([GRID[::2], SMALL.drop_duplicates(["x", "y"])[:6].drop(columns="year")])
        rows = rows.assign(u=np.linspace(-1, 1, 16)).reset_index(drop=True)
        self.assert_same_law(self.prediction(rows).draws(), at(self.TIMES, rows))

    def test_a_lasting_pattern_drawn_in_many_blocks_is_the_same_at_every_time(self):
        record, new = (
            with_known_covariance()._record,
            at([2002, 2002.0001], GRID.sample(frac=1, random_state=0)),
        )
        estimand = Estimand.of(record.observations, "signal", None, False)
        predictor = make_predictor(record, estimand, Settings(30, True, 200, 0, block_size=3))[0]
        draws = np.full((40, 200), np.nan)
        for rows, values in predictor.draws(visits_of(new), RowDesign(np.ones((40, 2)), {})):
            draws[rows] = values
        mean, covariance = dense_posterior(new.assign(u=1.0))
        sd = np.sqrt(np.diag(covariance))
        assert np.abs((draws.mean(axis=1) - mean) / sd).max() < 4.5 / np.sqrt(200)
        lasting = predictor._replace(
            terms=[predictor.terms[0], predictor.terms[1]._replace(loading=np.zeros(200))]
        )
        for rows, values in lasting.draws(visits_of(new), RowDesign(np.ones((40, 2)), {})):
            draws[rows] = values
        np.testing.assert_allclose(draws[:20], draws[20:])

    def test_totals_and_their_change_come_by_region_and_time(self):
        prediction, new = self.prediction(), at(self.TIMES)
        totals = prediction.aggregate(GRID["side"], weights=GRID["area"])
        assert totals.index.names == ["side", "year"]
        mean, covariance = dense_posterior(new)

        def of(side, year):
            return 2.0 * ((new["side"] == side) & (new["year"] == year)).to_numpy()

        change = prediction.change(2002, 2004, GRID["side"].to_numpy(), weights=2)
        expected = [(totals.loc[key], of(*key)) for key in totals.index]
        expected += [(change.loc[side], of(side, 2004) - of(side, 2002)) for side in change.index]
        assert len(expected) == 8
        for row, sums in expected:
            sd = np.sqrt(sums @ covariance @ sums)
            assert abs(row["total"] - sums @ mean) < 4.5 * sd / np.sqrt(1000)
            assert row["total_sd"] == pytest.approx(sd, rel=4.5 / np.sqrt(2000))
        chance = stats.norm.cdf(change["total"] / change["total_sd"])
        np.testing.assert_allclose(
            change["chance_of_increase"], chance, atol=4.5 * 0.5 / np.sqrt(1000)
        )
        whole = prediction.aggregate(weights=2)
        assert whole.index.tolist() == list(self.TIMES)
        np.testing.assert_allclose(whole["total"], totals["total"].groupby("year").sum())
        west = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 0.4, 0.8)], index=["west"])
        inside = prediction.aggregate(west, weights=2)
        np.testing.assert_allclose(inside["total"], totals.loc[["west"], "total"])
        np.testing.assert_allclose(inside["covered"], 1, atol=0.01)

    def test_waic_is_near_exact_leave_one_out(self):
        covariance = dense.survey_covariance(visits_of(SMALL), visits_of(SMALL), LASTING, PASSING)
        covariance += NOISE * np.eye(60) + 1e6 * (1 + np.outer(SMALL["u"], SMALL["u"]))
        variance = 1 / np.diag(precision := np.linalg.inv(covariance))
        exact = stats.norm(0, np.sqrt(variance)).logpdf(variance * (precision @ SMALL["z"])).sum()
        waic = with_known_covariance().waic()
        assert abs(waic["elpd"] - exact) < waic["se"] / 2

    def test_mistakes_with_times_are_named(self):
        fit, options = with_known_covariance(), {"progress": False, "draws": 20}
        with pytest.raises(ValueError, match=r"no column 'year'.*times="):
            fit.predict(GRID)
        with pytest.raises(ValueError, match="own values of 'year'"):
            fit.predict(SMALL, times=[2001])
        with pytest.raises(ValueError, match="are numbers, unlike 2001-05-01"):
            fit.predict(GRID, times=["2001-05-01"])
        with pytest.raises(ValueError, match="one or more numbers"):
            fit.predict(GRID, times=[])
        with pytest.raises(ValueError, match=r"has the time 2009\. Their times include 2001, 2002"):
            fit.predict(GRID, times=[2001, 2002], **options).change(2001, 2009)
        new = at([2001, 2002]).astype({"year": float})
        new.loc[0, "year"] = np.nan
        with pytest.warns(cn.DataNotice, match="NaN in row 0.*'year'"):
            prediction = fit.predict(new, **options)
        with pytest.warns(cn.DataNotice, match="only one of the times, and are left out"):
            prediction.change(2001, 2002)
        assert np.isfinite(fit.predict(GRID, target="process_sd").to_frame()).all(axis=None)

    def test_a_saved_fit_predicts_and_extends_alike(self, tmp_path):
        fit = with_known_covariance()
        fit.save(tmp_path / "fit.nc")
        fits = fit, cn.load(tmp_path / "fit.nc")
        frames = [each.predict(GRID, times=2004, draws=20).to_frame() for each in fits]
        pd.testing.assert_frame_equal(*frames)
        pd.testing.assert_frame_equal(*(each.extend(4050, n_jobs=1).summary() for each in fits))


@pytest.mark.long
def test_both_variances_and_all_decays_are_recovered_and_clustered():
    table = survey(np.random.default_rng(0).random((1500, 2)), np.resize(YEARS, 1500))
    fit = cn.fit("z ~ u", table, time="year", **QUICK | {"chains": 2, "warmup": 400, "draws": 200})
    draws = fit.to_arviz()["posterior"]
    for name, truth in TRUTH.items():
        logarithms = np.log(draws[name].to_numpy())
        assert abs(logarithms.mean() - np.log(truth)) < 3.5 * logarithms.std(), name
        assert logarithms.std() < 1.1, name  # half that of the prior of a decay
    assert fit.clustering_cost()["share"] < 0.1
    assert fit.check()["passed"].drop(["effective draws", "agreement of chains"]).all()


@pytest.mark.long
def test_a_hurdle_with_groups_and_a_noise_formula_on_the_sphere_goes_from_files_to_a_report(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(2)
    table = survey(rng.random((500, 2)), np.resize(YEARS, 500))
    present = rng.random(500) < expit(1 + table["w"])
    table["mass"] = present * rng.gamma(5, np.exp(table["w"] + 0.3 * table["u"]) / 5)
    table = table.assign(boat=rng.integers(6, size=500), date=table["year"].astype(str) + "-07-01")
    table.to_csv("tows.csv", index=False)
    GRID.to_csv("grid.csv", index=False)

    def run(*arguments):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output

    run(
        *("fit", "tows.csv", "--formula", "mass ~ u + (1 | boat)", "--lonlat", "--time", "date"),
        *("--hurdle", "--family", "gamma", "--noise", "~ u", "--neighbors", "8", "--out", "fit.nc"),
        *("--chains", "1", "--warmup", "100", "--draws", "100", "--jobs", "1"),
    )
    dates = ["2002-07-01", "2004-01-15"]
    times = [word for date in dates for word in ("--time", date)]
    run(
        *("predict", "fit.nc", "grid.csv", *times, "--out", "map.tif", "--regions", "side"),
        *("--weights", "column:area", "--regions-out", "totals.csv", "--change", *dates),
        *("--change-out", "change.csv", "--draws", "100", "--unseen", "new"),
    )
    totals = pd.read_csv("totals.csv").pivot(index="side", columns="date", values="total")
    change = pd.read_csv("change.csv", index_col="side")
    np.testing.assert_allclose(change["total"], totals.diff(axis=1).iloc[:, 1])
    np.testing.assert_allclose(change["ratio"], totals.iloc[:, 1] / totals.iloc[:, 0])
    with rasterio.open("map.tif") as raster:
        assert raster.count == 8
        assert raster.descriptions[4].startswith("mean date=2004-01-15")
        assert 2 * raster.read(5).sum() == pytest.approx(totals.iloc[:, 1].sum(), rel=1e-5)
    run(
        *[
            "report",
            "fit.nc",
            "--new",
            "grid.csv",
            "--weights",
            "column:area",
            "--unseen",
            "new",
            "--out",
            "report.html",
        ]
    )
    page = (tmp_path / "report.html").read_text()
    assert 'alt="Totals through time"' in page
    assert 'alt="Maps by time"' in page
    assert page.count("-07-01</th>") == len(YEARS)


@pytest.mark.long
def test_a_cube_with_gaps_goes_in_and_comes_out_with_its_time_axis(tmp_path):
    days = pd.date_range("2020-01-01", periods=4, freq="7D")
    table = survey(np.tile(GRID[["x", "y"]], (4, 1)), np.repeat(np.arange(4), 20))
    table = table.assign(time=days[table["year"]], seen=table["z"].mask(table.index % 7 == 0))
    cube = table.set_index(["time", "y", "x"])[["seen", "u"]].to_xarray()
    cube.to_netcdf(tmp_path / "cube.nc", engine="h5netcdf")
    cells, options = cn.read_table(tmp_path / "cube.nc"), QUICK | {"warmup": 100, "draws": 100}
    fit = cn.fit("seen ~ u", cells, time="time", checkpoint=tmp_path / "run", **options)
    fit.predict(cells, target="signal", draws=100).save(tmp_path / "filled.nc")
    with xr.open_dataset(tmp_path / "filled.nc", engine="h5netcdf") as filled:
        assert filled["mean"].dims == ("time", "y", "x")
        np.testing.assert_array_equal(filled["time"], days)
        assert np.isfinite(filled["mean"]).all()
        assert float(xr.corr(filled["mean"], cube["seen"])) > 0.95
    ahead = fit.predict(cube.isel(time=0), times=["2020-02-01", "2020-03-01"], draws=20)
    assert ahead.to_frame().to_xarray()["mean"].sizes == {"time": 2, "y": 4, "x": 5}
    resumed = cn.fit(
        "seen ~ u", cells, time="time", checkpoint=tmp_path / "run", **options | {"draws": 150}
    )
    pd.testing.assert_frame_equal(resumed.summary(), fit.extend(150, n_jobs=1).summary())


@pytest.mark.long
def test_cross_validation_holds_out_whole_times_or_the_last():
    table = survey(np.tile(GRID[["x", "y"]], (4, 1)), np.repeat(YEARS[:4], 20))
    priors = cn.Priors(by_name=TRUTH | {"tau_sq": dist.Exponential(5.0)})
    options = QUICK | {"time": "year", "warmup": 30, "draws": 50, "priors": priors, "folds": 2}
    rows = cn.cross_validate("z ~ u", table, hold_out="times", **options).predictions
    assert rows.groupby("fold")["year"].agg(set).tolist() == [{2001, 2002}, {2003, 2005}]
    last = cn.cross_validate("z ~ u", table, hold_out="last", **options).predictions
    pd.testing.assert_series_equal(last["mean"], rows.loc[rows["fold"] == 2, "mean"])
    with pytest.raises(ValueError, match=r"as a factor.*\(1 \| year\)"):
        cn.cross_validate("z ~ C(year)", table, hold_out="last", **options)
    with pytest.raises(ValueError, match="needs a fit that changes with time"):
        cn.cross_validate("z ~ u", table, hold_out="times")


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ u", {"family": "poisson", "varying": ["u"], "kernel": "matern32"}),
        ("z ~ u", {"family": "student_t", "nonstationary": True, "anisotropy": "rotated"}),
    ],
)
def test_time_combines_with_other_families_processes_and_kernels(formula, options):
    rng = np.random.default_rng(3)
    table = survey(rng.random((360, 2)), np.resize(YEARS, 360))
    table["count"] = rng.poisson(np.exp(1.5 + 0.3 * table["u"] + table["w"]))
    options = options | QUICK | {"neighbors": 8, "warmup": 100, "draws": 100}
    fit, held = cn.fit(formula, table[:300], time="year", **options), table[300:]
    prediction, observed = fit.predict(held, draws=100), held[formula.split()[0]]
    scores = prediction.score(observed)
    assert scores["crps"] < 0.9 * prediction.baseline_score(observed)["crps"]
    assert scores["coverage"] > 0.95 - 3.5 * np.sqrt(0.05 * 0.95 / len(held))
