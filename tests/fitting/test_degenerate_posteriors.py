"""Data that would leave the posterior improper or a chain stuck, and priors that must yield."""

import dense
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._infer.collapsed import _draw_variance
from cnngp_jax._infer.starts import Start, revived, settle_priors
from cnngp_jax._model.parameters import Parameter
from cnngp_jax._model.plain import find_separation
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.settling import Settling

pytestmark = pytest.mark.filterwarnings(
    "ignore::cnngp_jax.ReliabilityWarning", "error::cnngp_jax.DataNotice"
)

TABLE = dense.simulate(200)
DATA, NEW = TABLE[:150], TABLE[150:]


def request(data, formula="z ~ u", **options):
    return Settling().settle(ModelOptions(formula, data, **options))[1][0].spec


def rows_kept(data, **options):
    return Settling().settle(ModelOptions("z ~ u", data, **options))[1][0].rows


def start_of(spec):
    return Start(spec, settle_priors(spec))


def quick_fit(formula, data, **options):
    defaults = {"chains": 1, "draws": 2000, "neighbors": 5, "progress": False}
    return cn.fit(formula, data, **defaults | options)


def again(table, seed=1):
    return table.assign(z=table["z"] + np.random.default_rng(seed).normal(0, 0.6, len(table)))


@pytest.mark.parametrize(
    ("kept", "copied"),
    [
        (DATA, DATA),
        (DATA, DATA[7:8]),
        (pd.concat([DATA, again(DATA[:5])]), DATA[20:]),
        (pd.concat([DATA, again(DATA[:20])]).round(1).assign(x=DATA["x"]), None),
    ],
    ids=["all", "one", "beside true repeats", "rounded"],
)
def test_copied_rows_are_named_and_left_out(kept, copied):
    kept = kept[~kept.duplicated()]
    table = pd.concat([kept, kept[50:100] if copied is None else copied], ignore_index=True)
    with pytest.warns(cn.DataNotice) as caught:
        rows = rows_kept(table)
    assert f"{len(table) - len(kept)} of {len(table)} rows are duplicates" in str(
        caught[-1].message
    )
    assert rows.tolist() == list(range(len(kept)))


def test_ties_that_rounding_or_zeros_or_counts_explain_are_kept():
    both = pd.concat([DATA, again(DATA)])
    for values, family in (
        (both["z"].round(), "gaussian"),
        (both["z"].clip(lower=0), "gaussian"),
        (both["z"] > 1, "binomial"),
        (both["z"].clip(lower=0).round(), "negative_binomial"),
    ):
        table = both.assign(z=values)
        assert table.duplicated().sum() > 20
        assert len(rows_kept(table, family=family)) == 300


def test_counts_that_are_all_copied_are_left_out():
    counts = DATA.assign(z=DATA["z"].clip(lower=0).round())
    with pytest.warns(cn.DataNotice, match="150 of 300 rows are duplicates"):
        request(pd.concat([counts, counts]), family="negative_binomial")


@pytest.mark.parametrize(
    "copied",
    [
        DATA.assign(u=DATA["w"]),
        DATA[:30].assign(w=0),
        DATA.assign(x=DATA["x"] + 3e-4),
        DATA.assign(z=DATA["z"].astype("float32")),
        DATA.assign(z=DATA["z"].round(2)),
    ],
    ids=["covariate", "other column", "moved", "single", "two digits"],
)
def test_a_response_copied_over_rows_that_differ_is_refused_unless_the_noise_is_given(copied):
    table = pd.concat([DATA, copied])
    with pytest.raises(ValueError, match=r"repeats that of another row.*keep one row of each"):
        request(table)
    assert len(rows_kept(table, priors=cn.Priors(tau_sq=0.1))) == len(table)


@pytest.mark.parametrize("ids", ["column", "index", "none"])
def test_trees_measured_to_the_metre_are_all_kept(ids):
    rng, trees = np.random.default_rng(0), DATA.loc[DATA.index[:40].repeat(12)]
    height = np.repeat(rng.normal(20, 6, 40), 12) + rng.normal(0, 2, 480)
    trees = trees.assign(z=np.where(rng.random(480) < 0.05, height.round(1), height.round()))
    trees = trees if ids == "none" else trees.assign(tree=range(480))
    assert len(rows_kept(trees.set_index("tree") if ids == "index" else trees)) == 480


def test_only_visits_that_differ_by_rounding_are_one_site():
    nudged = pd.concat([DATA, again(DATA).assign(x=DATA["x"] + 1e-7)])
    with pytest.warns(cn.DataNotice, match="150 rows lie within"):
        points = request(nudged).observations.points
    np.testing.assert_array_equal(points, np.tile(points[:150], (2, 1)))
    subplots = pd.concat([DATA, again(DATA).assign(x=DATA["x"] + 1e-4)])
    assert len(request(subplots).observations.sites) == 300


def test_a_nested_design_keeps_its_sites():
    stand, core = np.divmod(np.arange(240), 8)
    points = np.column_stack([stand % 6 * 20_000 + 5 * core, stand // 6 * 20_000])
    table = dense.simulate(240, points=points, phi=1 / 30, tau_sq=0.01)
    rows = request(table.assign(z=table["z"] - 2 * table["u"]), "z ~ 1").observations
    np.testing.assert_array_equal(rows.points, points)


def test_a_few_tight_clumps_keep_their_sites():
    clumps = DATA.assign(x=DATA["x"] / 1e4 + DATA.index % 5, y=DATA["y"] / 1e4)
    assert len(np.unique(request(clumps).observations.points, axis=0)) == 150


def test_the_order_of_repeats_does_not_bias_a_conjugate_fit():
    years = pd.concat([again(DATA, k).assign(z=lambda t, k=k: t["z"] + 5 * k) for k in range(3)])
    priors = cn.Priors(phi=4, noise_ratio=10)
    row = quick_fit("z ~ u", years, method="conjugate", priors=priors).summary().loc["Intercept"]
    assert abs(row["mean"] - (years["z"] - 2 * years["u"]).mean()) < 2 * row["sd"]


def test_separation_finds_just_the_rows_that_run_away():
    level, u = np.arange(60) % 4, DATA["u"].to_numpy()[:60]
    matrix = np.column_stack([np.ones(60), 1e6 + 1e3 * u, *(level == k for k in (1, 2, 3))])
    mixed = np.where(np.arange(60) // 4 % 2, 1, -1)
    assert find_separation(matrix, mixed, 0.0) is None
    found = find_separation(matrix, np.select([level == 1, level == 3], [-1, 1], mixed), 0.0)
    np.testing.assert_array_equal(found.rows, level % 2 == 1)
    assert found.coefficients.tolist() == [False, False, True, False, True]
    baseline = find_separation(matrix, np.where(level == 0, -1, 0), 0.0)
    np.testing.assert_array_equal(baseline.rows, level == 0)
    assert find_separation(matrix[:, :2], np.sign(u), 0.0).rows.all()


@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.long
def test_a_level_of_zeros_is_predicted_low(size):
    zero = TABLE.index % 150 < size
    counts = np.random.default_rng(0).poisson(np.exp(1 + TABLE["w"])) * ~zero
    table = TABLE.assign(count=counts, level=np.where(zero, "bare", "wooded"))
    with pytest.warns(cn.DataNotice, match=f"predict {size} rows perfectly"):
        fit = quick_fit("count ~ level", table[:150], family="negative_binomial")
    assert fit.summary().loc["Intercept", "ess_bulk"] > 50
    prediction = fit.predict(NEW.assign(level="bare"))
    # Zeros leave a mean of the order of one over their number.
    assert prediction.to_frame()["mean"].mean() < 2 / size
    assert prediction.baseline_score(np.zeros(50))["rmse"] < 4


@pytest.mark.long
def test_a_covariate_that_separates_presence_gives_sharp_finite_predictions():
    with pytest.warns(cn.DataNotice, match="predict 150 rows perfectly"):
        fit = quick_fit("I(u > 0) ~ u", DATA, family="binomial")
    assert fit.summary().loc["u", "sd"] < 10
    assert fit.predict(NEW).score(NEW["u"] > 0)["brier"] < 0.06


def test_data_without_separation_keep_the_flat_prior():
    present = np.random.default_rng(0).random(150) < expit(6 * DATA["u"])
    start = start_of(request(DATA.assign(z=present), family="binomial", neighbors=5))
    assert not start.target.beta_precision.any()


class Powered(cn.kernels.Kernel):
    power: float = 1.0

    def profile(self, distance):
        return jnp.exp(-(distance**self.power))


SMOOTH = DATA.assign(z=np.sin(4 * DATA["x"]) * np.cos(3 * DATA["y"]) + 0.05 * again(DATA * 0)["z"])
PAST_TWO = {"kernel": Powered(), "priors": cn.Priors(by_name={"power": dist.Uniform(0.5, 3)})}


@pytest.mark.parametrize("clustering", ["exact", cn.Anchored(n_clusters=20)], ids=str)
@pytest.mark.long
def test_no_chain_starts_where_the_kernel_is_no_covariance(clustering):
    fit = quick_fit(
        "z ~ u",
        SMOOTH,
        chains=8,
        warmup=500,
        draws=200,
        n_jobs=1,
        clustering=clustering,
        **PAST_TWO,
    )
    assert np.all(np.ptp(fit._record.posterior.parameters["power"], axis=1) > 0)
    assert np.isfinite(fit.predict(NEW).to_frame()).all(axis=None)


def test_a_dead_chain_takes_a_live_ones_place():
    start = start_of(request(SMOOTH, neighbors=5, clustering="exact", **PAST_TWO))
    target, alive = start.target, start.typical()
    dead = alive.with_values({"phi": np.array(3.0), "power": np.array(2.9)})
    assert all(position is alive for position in revived(target, [dead, alive]))
    with pytest.raises(ValueError, match="cannot be factored where any chain stands"):
        revived(target, [dead])


@pytest.mark.long
def test_a_slope_that_does_not_vary_gets_a_variance_near_zero():
    precise = dense.simulate(150, sigma_sq=1, phi=0.5, tau_sq=0.01)
    row = quick_fit("z ~ u", precise, varying=["u"]).summary().loc["sigma_sq[u]"]
    assert row["lower"] < 2e-4


@pytest.mark.parametrize("mean", [30, 100_000])
@pytest.mark.long
def test_poisson_counts_get_poisson_intervals_at_any_scale(mean):
    table = TABLE.assign(count=np.random.default_rng(0).poisson(mean, 200), level=TABLE["u"] > 0)
    fit = quick_fit("count ~ level", table[:150], family="negative_binomial")
    assert fit.predict(table[150:]).to_frame()["sd"].mean() < 1.2 * np.sqrt(mean)


@pytest.mark.parametrize("count", [3, 1_000_000])
def test_the_conjugate_variance_is_drawn_from_its_posterior(count):
    levels = np.linspace(0.001, 0.999, 21)
    drawn = _draw_variance(Parameter(dist.InverseGamma(2.0, 0.5), 1.0), count, 3.0 * count, levels)
    exact = stats.invgamma(2 + count / 2, scale=0.5 + 1.5 * count)
    np.testing.assert_allclose(exact.cdf(drawn), levels, atol=1e-5)
