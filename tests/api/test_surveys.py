"""Effort, many species, covariates that change in time, and what survey reports print."""

import dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import cnngp_jax as cn

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = {"method": "laplace", "neighbors": 8, "progress": False}
RNG, N = np.random.default_rng(0), 900
TOWS = dense.simulate(N, sigma_sq=0.6).assign(year=np.resize([2019, 2021, 2022], N))
TOWS["hours"] = np.where(TOWS["year"] == 2022, 0.3, 1.2) * RNG.uniform(0.8, 1.25, N)
TOWS["fish"] = RNG.poisson(TOWS["hours"] * np.exp(TOWS["w"]))
TOWS["kg"] = RNG.gamma(4 * TOWS["fish"], 2.5)
AXIS = np.linspace(0, 1, 6)
SST = xr.DataArray(
    RNG.normal(size=(3, 6, 6)),
    {"time": pd.to_datetime(["2019-07-01", "2021-07-01", "2022-07-01"]), "y": AXIS, "x": AXIS},
)


@pytest.mark.parametrize(
    ("response", "family", "offset"),
    [
        ("kg", "gamma", "log(hours)"),
        ("log10(kg)", "gaussian", "log10(hours)"),
        ("fish", "poisson", "log(hours)"),
    ],
)
def test_under_a_hurdle_shorter_tows_are_no_decline(response, family, offset, tmp_path):
    options = {"family": family, "hurdle": True, "offset": offset} | QUICK
    cn.fit(f"{response} ~ C(year)", TOWS, **options).save(tmp_path / "fit.nc")
    fit, truth = (
        cn.load(tmp_path / "fit.nc"),
        np.exp(TOWS["w"]).mean() * (10 if "kg" in response else 1),
    )
    index = fit.predict(TOWS.assign(hours=1), target="signal").aggregate(TOWS["year"])
    assert np.all(np.abs(index["mean"] - truth) < 3.5 * index["mean_sd"])
    rows, means = TOWS[:40].assign(x=TOWS["y"][:40]), []
    for hours in (0.01, 1, 50):
        prediction = fit.predict(rows.assign(hours=hours), draws=4000)
        means.append(prediction.to_frame()["mean"] / hours)
        sums = prediction.draws().sum(axis=1) / hours
        assert abs(sums.mean() - means[-1].sum()) < 4.5 * sums.std() / np.sqrt(256)
    signal = fit.predict(rows.assign(hours=1), target="signal").to_frame()["mean"]
    np.testing.assert_allclose(means, [signal] * 3, rtol=0.03)


@pytest.fixture(scope="module")
def changing():
    """Its covariate is a cube, and the truth is linear in it."""
    at = {name: xr.DataArray(TOWS[name][:300].to_numpy()) for name in "xy"}
    sst = SST.interp(at).to_numpy()[np.arange(300) % 3, np.arange(300)]
    table = TOWS[:300].assign(density=np.exp(sst + TOWS["w"][:300] + RNG.normal(0, 0.3, 300)))
    return (
        cn.fit("log(density) ~ sst", table, time="year", covariates={"sst": SST}, **QUICK),
        table,
        sst,
    )


def test_each_row_takes_the_layer_of_its_time(changing):
    fit, table, sst = changing
    np.testing.assert_allclose(fit._fitted.table()["sst"], sst, atol=1e-5)
    layers = {2022: SST[2], 2019: SST[0]}
    mapped = fit.predict(covariates={"sst": layers}, times=[2019, 2022]).to_frame()
    rows = SST[[0, 2]].to_dataframe("sst").reset_index()
    expected = fit.predict(rows.assign(year=rows.pop("time").dt.year)).to_frame()
    np.testing.assert_allclose(mapped["mean"], expected["mean"], atol=1e-5)
    cube = fit.predict(covariates={"sst": SST}, times=[2019, 2022]).to_frame()
    np.testing.assert_allclose(cube["mean"], mapped["mean"], atol=1e-5)
    with pytest.raises(ValueError, match="no layer for the year 2021"):
        fit.predict(table, covariates={"sst": layers})
    with pytest.raises(ValueError, match="a fit with time"):
        cn.fit("log(density) ~ sst", table, covariates={"sst": SST})


def test_periods_and_extent_are_those_of_the_draws(changing):
    prediction = changing[0].predict(
        covariates={"sst": SST}, times=[2019, 2021, 2022], target="signal", back_transform=True
    )
    draws = prediction.draws().reshape(-1, 3, 36)
    periods = prediction.aggregate(weights=2, periods={"late": (2020, 2022), "all": (0, 3000)})
    for name, own in (("late", draws[:, 1:]), ("all", draws)):
        ends = np.quantile(2 * own.sum(axis=2).mean(axis=1), [0.025, 0.975])
        np.testing.assert_allclose(periods.loc[name, ["total_lower", "total_upper"]], ends)
    extent, total = prediction.extent(weights=2), draws.sum(axis=2)
    np.testing.assert_allclose(extent["center_x"], (draws @ np.tile(AXIS, 6) / total).mean(axis=0))
    areas = 2 * total**2 / np.sum(draws**2, axis=2)
    np.testing.assert_allclose(extent["area_occupied_upper"], np.quantile(areas, 0.975, axis=0))
    west = np.tile(AXIS, 6) < 0.5
    assert prediction.aggregate(west, periods={"all": (0, 3000)}).index.nlevels == 2
    assert prediction.extent(west).loc[True, "center_x_upper"].max() < 0.5
    with pytest.raises(ValueError, match="No predicted time lies in the period 'gap'"):
        prediction.aggregate(periods={"gap": (2020, 2020)})


@pytest.mark.long
@pytest.mark.parametrize(
    "run", [QUICK, {"chains": 1, "warmup": 200, "draws": 300}], ids=["laplace", "chain"]
)
def test_factors_recover_how_species_go_together(run, tmp_path):
    rng, sites = np.random.default_rng(1), TOWS[:300]
    fields = np.c_[
        sites["w"], dense.simulate(300, 5, 0.6, 6, points=sites[["x", "y"]].to_numpy())["w"]
    ]
    loadings, names = rng.normal(0, 1.3, (8, 2)), [f"bird{g}" for g in range(8)]
    counts = rng.binomial(4, expit(fields @ loadings.T - 1))
    table = sites.assign(**dict(zip(names, counts.T, strict=True)))
    options = {"family": "binomial", "trials": 4, "factors": 2, "neighbors": 8, "progress": False}
    cn.fit(" + ".join(names) + " ~ u", table[:240], **options | run).save(tmp_path / "fit.nc")
    fit, truth = cn.load(tmp_path / "fit.nc"), np.corrcoef(loadings @ fields.T)
    found = fit.summary().filter(like="correlation", axis=0)
    assert found.index[2] == "correlation[bird1, bird2]"
    assert np.corrcoef(found["mean"], truth[np.tril_indices(8, -1)])[0, 1] > 0.85
    richness = fit.predict(table[240:], target="richness")
    each = sum(fit.predict(table[240:], response=name).draws() > 0 for name in names)
    np.testing.assert_array_equal(richness.draws(), each)
    np.testing.assert_allclose(richness.to_frame()["sd"], each.std(axis=0))
    frame, observed = richness.to_frame(), np.sum(counts[240:] > 0, axis=1)
    assert np.mean((frame["lower"] <= observed) & (observed <= frame["upper"])) > 0.9
    assert np.isfinite([fit.waic()["waic"], *fit.check()["figure"]]).all()
