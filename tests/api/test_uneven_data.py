"""Hurdles, groups, noise models and variance surfaces, from data to a reloaded prediction."""

from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._cli.main import main
from cnngp_jax._data.formulas.parsing import group_terms, parse_formula
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts import hurdle_law
from cnngp_jax._parts.settling import Settling

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

RNG, N = np.random.default_rng(0), 1300
TABLE = dense.simulate(N, phi=8.0, sigma_sq=0.5)
EFFECTS, STAND = RNG.normal(0, 0.6, 80), RNG.integers(0, 80, N)
TABLE = TABLE.assign(
    stand=[f"s{k}" for k in STAND], v=RNG.normal(size=N), se=RNG.uniform(0, 0.4, N)
)
TABLE["local"] = np.exp(2.4 * (TABLE["x"] - 0.5))
TABLE["noise"] = 0.4 * np.exp(0.4 * TABLE["v"]) * TABLE["local"]
SIGNAL = 1 + 0.5 * TABLE["u"] + TABLE["local"] * TABLE["w"] + EFFECTS[STAND]
TABLE["z"] = RNG.normal(SIGNAL, np.hypot(TABLE["noise"], TABLE["se"]))
TABLE["chance"] = expit(0.3 + TABLE["v"] + 2 * TABLE["w"])
TABLE["cover"] = np.where(TABLE.index % 13, np.where(TABLE.index % 2, "open", "wood"), "water")
PRESENT = (RNG.random(N) < TABLE["chance"]) & (TABLE["cover"] != "water")
TABLE["mass"] = PRESENT * np.exp(RNG.normal(1 + 0.5 * TABLE["u"] + TABLE["w"], 0.3))
TABLE["count"] = PRESENT * stats.nbinom(3, 3 / (3 + (MEAN := np.exp(1 + 0.5 * TABLE["u"])))).isf(
    RNG.random(N) * (1 - (3 / (3 + MEAN)) ** 3)
)
DATA, NEW = TABLE[:1100], TABLE[1100:]
QUICK = {"neighbors": 8, "chains": 1, "warmup": 300, "draws": 500, "n_jobs": 1, "progress": False}
MODELS = {
    "uneven": ("z ~ u + (1 | stand)", {"noise": "~ v", "noise_sd": "se", "nonstationary": True}),
    "mass": ("log(mass) ~ u + cover", {"hurdle": "~ v + cover"}),
    "count": ("count ~ u", {"hurdle": "~ v + cover", "family": "negative_binomial"}),
}


@cache
def fitted(name):
    return cn.fit(MODELS[name][0], DATA, **MODELS[name][1], **QUICK)


def assert_recovered(fit, truths):
    summary = fit.summary().loc[list(truths)]
    assert np.all(np.abs(summary["mean"] - list(truths.values())) < 3.5 * summary["sd"]), summary


def assert_draws_follow_the_marginals(prediction):
    frame, draws = prediction.to_frame(), prediction.draws()
    errors = (draws.mean(axis=0) - frame["mean"]) / frame["sd"] * np.sqrt(len(draws))
    assert np.abs(errors).quantile(0.95) < 3
    assert np.median(draws.std(axis=0) / frame["sd"]) == pytest.approx(1, abs=0.08)


def assert_covers(prediction, observed):
    assert prediction.score(observed)["coverage"] > 0.95 - 3.5 * np.sqrt(
        0.05 * 0.95 / len(observed)
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cnngp_jax.DataNotice")
class TestUneven:
    def test_all_parts_are_recovered_together(self):
        fit = fitted("uneven")
        assert_recovered(fit, {"u": 0.5, "noise[v]": 0.8, "sigma_sq[1|stand]": 0.36})
        for target, truth in (("process_sd", "local"), ("noise_sd", "noise")):
            found = fit.predict(NEW, target=target).to_frame()["mean"]
            assert np.corrcoef(np.log(found), np.log(NEW[truth]))[0, 1] > 0.8
        effects = fit.to_arviz(log_likelihood=True)["posterior"]["1|stand"].mean(("chain", "draw"))
        assert np.corrcoef(effects.to_series()[[f"s{k}" for k in range(80)]], EFFECTS)[0, 1] > 0.9
        assert_covers(prediction := fit.predict(NEW), NEW["z"])
        assert_draws_follow_the_marginals(prediction)
        assert (
            fit.check().loc[["coverage by roughness", "coverage by fitted value"], "passed"].all()
        )

    def test_rows_of_one_new_level_share_a_fresh_draw(self):
        fit, rows = fitted("uneven"), NEW.iloc[[0] * 3].assign(stand=["new", "new", "other"])
        options = {"target": "signal", "unseen": "new"}
        first, same, other = fit.predict(rows, draws=2000, **options).draws().T
        np.testing.assert_array_equal(first, same)
        variance = fit.summary().loc["sigma_sq[1|stand]", "mean"]
        assert np.var(first - other) / 2 == pytest.approx(variance, rel=4.5 * np.sqrt(2 / 2000))
        draws = fit.predict(rows.drop(columns="stand"), **options).draws()
        assert not np.allclose(draws[:, 0], draws[:, 1])

    def test_a_known_error_adds_its_variance(self):
        sds = [fitted("uneven").predict(NEW.assign(se=se)).to_frame()["sd"] for se in (0, 2)]
        np.testing.assert_allclose(sds[1] ** 2 - sds[0] ** 2, 4, rtol=1e-5)

    def test_it_is_saved_and_goes_on(self, tmp_path):
        assert_saved_and_extended(fitted("uneven"), tmp_path)


def assert_saved_and_extended(fit, folder):
    fit.save(folder / "fit.nc")
    loaded = cn.load(folder / "fit.nc")
    pd.testing.assert_frame_equal(*(each.predict(NEW).to_frame() for each in (fit, loaded)))
    longer = [each.extend(550, n_jobs=1, progress=False) for each in (fit, loaded)]
    pd.testing.assert_frame_equal(*(each.summary() for each in longer))
    assert longer[0].waic()["waic"] == pytest.approx(fit.waic()["waic"], rel=0.02)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cnngp_jax.DataNotice")
class TestHurdle:
    @pytest.mark.parametrize(
        ("name", "own"), [("mass", {"tau_sq": 0.09}), ("count", {"dispersion": 3})]
    )
    def test_both_parts_are_recovered_and_mixed(self, name, own):
        fit = fitted(name)
        assert_recovered(fit, {"u": 0.5, "v[presence]": 1} | own)
        whole, presence, positive = (
            fit.predict(NEW, target=each) for each in ("y", "presence", "positive")
        )
        frame, chance = whole.to_frame(above=[0]), presence.to_frame()["mean"]
        np.testing.assert_allclose(frame["above_0"], chance, atol=1e-6)
        np.testing.assert_allclose(frame["mean"], chance * positive.to_frame()["mean"], rtol=1e-4)
        assert chance[NEW["cover"] == "water"].max() < 0.15
        assert np.mean(whole.draws() == 0) == pytest.approx(1 - chance.mean(), abs=0.015)
        assert_covers(whole, NEW[name])
        assert whole.score(NEW[name])["crps"] < whole.baseline_score(NEW[name])["crps"]
        total = whole.aggregate(np.zeros(len(NEW))).iloc[0]
        assert abs(total["total"] - NEW[name].sum()) < 3.5 * total["total_sd"]
        assert_draws_follow_the_marginals(
            fit.predict(NEW[NEW["cover"] != "water"], target="signal")
        )
        assert fit.check().loc["share of zeros", "passed"]

    def test_it_is_saved_and_goes_on(self, tmp_path):
        assert_saved_and_extended(fitted("mass"), tmp_path)
        terms = fitted("mass").to_arviz(log_likelihood=True)["log_likelihood"]
        assert terms.sizes["row"] == len(DATA)

    def test_parts_predicted_side_by_side_are_as_in_turn(self, monkeypatch):
        monkeypatch.setattr(hurdle_law, "_WORTH_A_THREAD", 0)
        draws = [fitted("mass").predict(NEW, draws=20, n_jobs=jobs).draws() for jobs in (1, 2)]
        np.testing.assert_array_equal(*draws)

    def test_a_checkpoint_resumes_both_parts(self, tmp_path):
        options = MODELS["mass"][1] | QUICK | {"checkpoint": tmp_path / "run"}
        cn.fit(MODELS["mass"][0], DATA, **options | {"draws": 100})
        with pytest.warns(cn.DataNotice, match="Resuming from run.presence"):
            resumed = cn.fit(MODELS["mass"][0], DATA, **options)
        pd.testing.assert_frame_equal(resumed.summary(), fitted("mass").summary())


@pytest.mark.long
def test_the_command_line_takes_them_all(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA[:300].to_csv("plots.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    model = ["plots.csv", "--formula", "log(mass) ~ u + (1 | cover)", "--hurdle", "--noise", "~ u"]
    model += ["--nonstationary", "--chains", "1", "--warmup", "40", "--draws", "50", "--jobs", "1"]
    for arguments, shown in (
        (["fit", *model, "--out", "fit.nc"], "sigma_sq[1|cover][presence]"),
        (["summary", "fit.nc"], "share of zeros"),
        (["predict", "fit.nc", "new.csv", "--out", "map.csv"], "plain regression"),
        (["cv", *model, "--folds", "2", "--out", "cv.csv"], "brier"),
        (["report", "fit.nc", "--cv", "cv.csv", "--out", "report.html"], "Saved"),
    ):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert shown in result.output, result.output
    assert not list(tmp_path.glob("*checkpoint*"))
    assert np.array_equal(pd.read_csv("cv.csv")["observed"] == 0, ~PRESENT[:300])
    assert "Coverage by roughness" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("formula", "remedies"),
    [
        ("even ~ u", {}),
        ("z ~ u", {}),  # Predictions follow the roughness by themselves.
        ("mass ~ u", {"share of zeros": "hurdle=True", "negative predictions": "hurdle=True"}),
    ],
)
def test_the_checks_name_the_remedy(formula, remedies):
    even = dense.simulate(N, phi=8.0, sigma_sq=0.5)["z"]
    table = TABLE.assign(
        even=even, z=TABLE["u"] + TABLE["local"] ** 1.5 * (even - 1 - 2 * TABLE["u"])
    )
    options = {"family": "gaussian", "method": "conjugate", "neighbors": 8, "progress": False}
    checks = cn.fit(formula, table, **options).check()
    assert checks["passed"].all() == (not remedies)
    for name, remedy in remedies.items():
        assert remedy in checks.loc[name, "remedy"]


@pytest.mark.parametrize(
    ("formula", "terms", "groups"),
    [
        ("z ~ (1 | a)", ["1"], [("a",)]),
        ("z ~ 0 + u + (1|a) + v + (1 | `b c`)", ["u", "v"], [("a",), ("b c",)]),
        ("z ~ (1 | a/b) + I(u | v)", ["1", "I(u | v)"], [("a",), ("a", "b")]),
    ],
)
def test_groups_are_taken_out_of_the_formula(formula, terms, groups):
    assert [str(term).strip("`") for term in parse_formula(formula)[1].formula] == terms
    assert [each.columns for each in group_terms(formula)] == groups


@pytest.mark.parametrize(
    ("formula", "options", "complaint"),
    [
        ("z ~ (0 | stand)", {}, "nothing before its bar"),
        ("z ~ u * (1 | stand)", {}, "must be added as"),
        ("z ~ (1 | log(se))", {}, "must be a column"),
        ("z ~ (1 | u)", {}, "a level for every row"),
        ("z ~ (1 | stand)", {"method": "conjugate"}, "with random effects is not supported"),
        ("z ~ u", {"noise": "v"}, "noise takes a formula"),
        ("z ~ u", {"noise": "~ 0 + v"}, "keep its intercept"),
        ("z ~ u", {"noise": "~ v + I(2 * v)"}, "collinear"),
        ("count ~ u", {"noise": "~ v", "family": "poisson"}, "mean fixes its variance"),
        ("z ~ u", {"noise_sd": "v"}, "is negative in rows"),
        ("z ~ u", {"noise_sd": "sd"}, "no column 'sd'"),
        ("count ~ u", {"noise_sd": "se", "family": "negative_binomial"}, "has no meaning"),
        ("z ~ u", {"hurdle": True}, "zero or above, unlike in rows"),
        ("se ~ u", {"hurdle": True}, "has no zeros"),
        ("I(mass^0.3) ~ u", {"hurdle": True}, "Cannot undo"),
        ("count ~ u", {"hurdle": True, "family": "binomial"}, "models the zeros itself"),
        ("mass ~ u", {"hurdle": True, "method": "response"}, "presence is binomial"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(formula, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        Settling().settle(ModelOptions(formula, DATA, **options))


@pytest.mark.long
def test_heavy_tails_mix_where_some_rows_have_almost_no_noise():
    rows, rng = dense.simulate(160, phi=8.0, sigma_sq=0.5), np.random.default_rng(1)
    rows["v"] = rng.exponential(size=len(rows))
    rows["z"] = rows["w"] + 0.3 * np.exp(-2 * rows["v"]) * rng.standard_t(4, len(rows))
    fit = cn.fit("z ~ u", rows, family="student_t", noise="~ v", neighbors=8, n_jobs=1)
    assert fit.summary().loc[["phi", "sigma_sq"], "ess_bulk"].min() > 100
    assert_recovered(fit, {"phi": 8, "sigma_sq": 0.5})


@pytest.mark.long
@pytest.mark.parametrize("run", [{"method": "laplace"}, {"chains": 2, "draws": 200}])
def test_a_far_rougher_region_is_not_taken_for_noise(run):
    rows = dense.simulate(300, phi=6.0, tau_sq=0.04)
    rows["z"] = (rows["z"] - 1 - 2 * rows["u"]) * np.exp(6 * rows["x"])
    fit = cn.fit("z ~ 1", rows[:200], nonstationary=True, progress=False, **run)
    places = pd.DataFrame({"x": [0.1, 0.9], "y": 0.5})
    process, noise = (
        fit.predict(places, target=each).to_frame()["mean"] for each in ("process_sd", "noise_sd")
    )
    assert np.log(process[1] / process[0]) == pytest.approx(4.8, abs=1.2)
    assert process[1] > noise[1]
    assert fit.predict(rows[200:]).score(rows["z"][200:])["coverage"] > 0.86


def test_a_level_with_one_catch_has_a_mean_like_the_others():
    rng = np.random.default_rng(0)
    table = dense.simulate(121, phi=8).assign(kg=rng.gamma(0.5, 20, 121), year=np.arange(121) // 40)
    table.loc[120, "kg"] = 10.0
    with pytest.warns(cn.DataNotice, match="one catch"):
        fit = cn.fit("kg ~ C(year)", table, family="gamma", chains=1, draws=400, progress=False)
    means = fit.predict(table, target="signal").aggregate(table["year"])["mean"]
    assert 5 < means[3] < 60
    assert means[0] == pytest.approx(table["kg"][:40].mean(), rel=0.25)
