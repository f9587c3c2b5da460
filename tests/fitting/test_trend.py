"""The least-squares trend, against dense algebra."""

import dense
import numpy as np
import pandas as pd
import pytest

import cnngp_jax as cn

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLE = dense.simulate(70).assign(stand=np.arange(70) % 5)
FITTED, NEW = TABLE[:50], pd.concat([TABLE[50:], TABLE[:3].assign(x=9.0)], ignore_index=True)
SETTINGS = {"trend": "least_squares", "neighbors": 49, "clustering": "exact", "progress": False}
SETTINGS |= {"chains": 1, "warmup": 100, "n_jobs": 1}


@pytest.mark.parametrize("grouped", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_trend_and_its_kriged_residuals_are_the_dense_ones(grouped):
    count, by_name = 1000, {"sigma_sq[1|stand]": 0.5} if grouped else {}
    priors = cn.Priors(phi=4, sigma_sq=1, tau_sq=0.2, by_name=by_name)
    formula = "z ~ u + x" + " + (1 | stand)" * grouped
    fit = cn.fit(formula, FITTED, priors=priors, draws=count, **SETTINGS)
    rows = pd.concat([FITTED, NEW])
    points, design = rows[["x", "y"]].to_numpy(), np.c_[np.ones(len(rows)), rows[["u", "x"]]]
    whole = dense.covariance(points, points, 1, 4) + 0.2 * np.eye(len(rows))
    whole += 0.5 * grouped * np.equal.outer(*[rows["stand"].to_numpy()] * 2)
    contrasts = np.linalg.pinv(design[:50])
    beta, spread = contrasts @ FITTED["z"], contrasts @ whole[:50, :50] @ contrasts.T
    summary = fit.summary()[:3]
    np.testing.assert_allclose(summary["mean"], beta)
    assert np.abs(summary["sd"] ** 2 / np.diag(spread) - 1).max() < 4 * np.sqrt(2 / count)
    weights = np.linalg.solve(whole[:50, :50], whole[:50, 50:]).T
    lever = design[50:] - weights @ design[:50]
    mean = weights @ FITTED["z"] + lever @ beta
    variance = np.diag(whole[50:, 50:] - weights @ whole[:50, 50:] + lever @ spread @ lever.T)
    frame = fit.predict(NEW, neighbors=80, draws=count).to_frame()
    assert np.abs((frame["mean"] - mean) / np.sqrt(variance)).max() < 4 / np.sqrt(count)
    assert np.abs(frame["sd"] ** 2 / variance - 1).max() < 4 * np.sqrt(2 / count)


def test_a_saved_fit_goes_on_as_one_long_run_does(tmp_path):
    options = SETTINGS | {"neighbors": 5, "clustering": "anchored"}
    cn.fit("z ~ u + x", FITTED, draws=50, **options).save(tmp_path / "fit.nc")
    extended = cn.load(tmp_path / "fit.nc").extend(100, progress=False)._record.posterior
    whole = cn.fit("z ~ u + x", FITTED, draws=100, **options)._record.posterior
    np.testing.assert_allclose(extended.beta, whole.beta)
    np.testing.assert_allclose(extended.w, whole.w, atol=1e-4)
    np.testing.assert_allclose(extended.w_moments[0].mean, whole.w_moments[0].mean, atol=1e-4)


def test_the_coefficients_are_those_of_least_squares_where_a_covariate_acts_at_a_wider_scale():
    table = dense.simulate(600, phi=8, sigma_sq=0.3, tau_sq=0.05)
    broad = 2 * np.sin(14 * table["x"]) * np.cos(12 * table["y"])
    table = table.assign(v=table["u"] / 2 + broad, mass=table["z"] - 2 * table["u"] + 2 * broad)
    options = {"method": "conjugate", "progress": False}
    plain = cn.fit("mass ~ v", table, trend="least_squares", **options)
    assert plain.summary().loc["v", "mean"] == pytest.approx(
        np.polyfit(table["v"], table["mass"], 1)[0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "ols"}, "trend must be one of"),
        ({"trend": "least_squares", "family": "gamma"}, "family='gamma' is not supported"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cn.fit("exp(z) ~ u", FITTED, **options)
