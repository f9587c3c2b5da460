"""Input that breaks other packages. Fits share one shape, so that they compile once."""

import dense
import geopandas
import numpy as np
import pandas as pd
import pytest

import cnngp_jax as cn
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.settling import Settling

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

TABLE = dense.simulate(44)
DATA, NEW = TABLE[:36], TABLE[36:]


def quick_fit(data=DATA, formula="z ~ u", **options):
    options = {"chains": 1, "warmup": 200, "draws": 1500, "neighbors": 5} | options
    return cn.fit(formula, data, progress=False, **options)


@pytest.fixture(scope="module")
def base():
    return quick_fit()


def assert_same_posterior(fit, other, scale=1.0):
    ours, theirs = fit.summary(), other.summary()
    error = np.hypot(
        *(s["sd"] / np.sqrt(s["ess_bulk"]) / k for s, k in ((ours, scale), (theirs, 1)))
    )
    assert np.all(np.abs(ours["mean"] / scale - theirs["mean"]) < 4 * error)


@pytest.mark.parametrize(("length", "offset", "size"), [(1e3, 5e6, 1e9), (1e-3, 0, 1e-6)])
def test_units_only_rescale_the_posterior(base, length, offset, size):
    def converted(table):
        return table.assign(
            x=table["x"] * length + offset, y=table["y"] * length + offset, z=table["z"] * size
        )

    fit = quick_fit(converted(DATA))
    assert_same_posterior(fit, base, np.array([size, size, size**2, size**2, 1 / length]))
    ours, theirs = fit.predict(converted(NEW)).to_frame() / size, base.predict(NEW).to_frame()
    assert np.all(np.abs(ours - theirs).max(axis=1) < 0.5 * theirs["sd"])


def test_repeats_and_near_repeats_share_one_value():
    exact = pd.concat([DATA, DATA[:5].assign(z=DATA["z"] + 0.3)], ignore_index=True)
    near = exact.assign(x=exact["x"] + 1e-9 * (exact.index >= 36))
    with pytest.warns(cn.DataNotice, match="5 rows lie within"):
        fit = quick_fit(near, draws=200)
    assert fit.geometry.site_index.tolist() == [*range(36), *range(5)]
    pd.testing.assert_frame_equal(fit.summary(), quick_fit(exact, draws=200).summary())
    draws = fit.predict(near, target="w").draws()
    np.testing.assert_array_equal(draws[:, :5], draws[:, 36:])


def test_missing_responses_are_left_out_counted_and_predictable(base):
    gappy = TABLE.assign(z=DATA["z"])
    with pytest.warns(cn.DataNotice, match="8 of 44 rows lack z"):
        fit = quick_fit(gappy)
    pd.testing.assert_frame_equal(fit.summary(), base.summary())
    assert np.isfinite(fit.predict(gappy).to_frame()).all(axis=None)


def test_shuffled_rows_and_other_headers_give_the_same_lined_up_result(base):
    def shuffled(table):
        return table.sample(frac=1, random_state=0).rename(index="r{}".format, columns=str.upper)

    assert_same_posterior(quick_fit(shuffled(DATA)), base)
    prediction, expected = base.predict(shuffled(NEW)), base.predict(NEW)
    frame = expected.to_frame().rename(index="r{}".format).loc[shuffled(NEW).index]
    pd.testing.assert_frame_equal(prediction.to_frame(), frame)
    pd.testing.assert_series_equal(
        prediction.score(shuffled(NEW)["Z"].sort_index()), expected.score(NEW["z"])
    )


def test_a_column_named_like_a_coordinate_but_for_its_case_stays_itself(base):
    names = {"u": "X", "z": "Y"}
    fit, new = quick_fit(DATA.rename(columns=names), "Y ~ X"), NEW.rename(columns=names)
    prediction = fit.predict(new)
    pd.testing.assert_frame_equal(prediction.to_frame(), base.predict(NEW).to_frame())
    assert prediction._held_out(new.drop(columns="Y"), None) is None
    with pytest.raises(ValueError, match="no column 'X'"):
        fit.predict(new.drop(columns="X"))


def spoiled(name, value, table=DATA):
    return table.assign(**{name: table[name].astype(object).mask(table.index.isin([3, 39]), value)})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (spoiled("u", np.nan), {}, "'u' is missing or infinite in row 3"),
        (spoiled("x", np.inf), {}, "'x' is missing or infinite in row 3"),
        (spoiled("z", np.inf), {}, "'z' is missing or infinite in row 3"),
        (spoiled("u", "<0.1"), {}, "'u' should hold numbers.*'<0.1' in row 3"),
        (spoiled("z", "lost"), {}, "'z' should hold numbers.*'lost' in row 3"),
        (
            spoiled("x", 0.0),
            {"formula": "z ~ log(x)"},
            r"'log\(x\)' is missing or infinite in row 3",
        ),
        (DATA.assign(x=DATA["x"] + 5e5), {"lonlat": True}, "not in degrees.*projected"),
        (spoiled("y", 91.0), {"lonlat": True}, "'y' is past 90 degrees in row 3"),
        (DATA, {"lonlat": True, "crs": "EPSG:28992"}, "is projected"),
        (DATA.assign(z=2.0), {}, "'z' is constant"),
        (
            DATA.assign(v=1 - DATA["u"]),
            {"formula": "z ~ x + u + v"},
            r"'v' is a linear combination of \['Intercept', 'u'\]",
        ),
        (DATA, {"formula": "z / w ~ u"}, "'/' is not arithmetic"),
        (DATA, {"formula": "z - w ~ u"}, "'-' is not arithmetic"),
        (DATA, {"formula": "scale(z) ~ u"}, "cannot be applied to a response"),
        (DATA[:0], {}, "no rows"),
        (DATA.assign(z=np.nan), {}, "missing in every row"),
        (DATA.assign(x=1, y=1), {}, "same coordinates"),
    ],
)
def test_unusable_data_names_the_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(data, **options)


@pytest.mark.parametrize(("name", "value"), [("u", np.nan), ("x", np.inf), ("u", "lost")])
def test_an_unusable_new_row_is_nan_with_a_notice(base, name, value):
    with pytest.warns(cn.DataNotice, match="NaN in row 39"):
        frame = base.predict(spoiled(name, value, NEW)).to_frame()
    pd.testing.assert_frame_equal(frame.dropna(), base.predict(NEW.drop(39)).to_frame())
    assert base.predict(NEW[:0]).to_frame().shape == (0, 4)


def test_a_request_too_large_for_memory_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*fewer draws"):
        quick_fit(draws=10**12)


@pytest.mark.parametrize(
    ("points", "coords"),
    [
        (np.outer(np.linspace(0, 1, 37), [1, 2]), ("x", "y")),
        (np.column_stack([np.linspace(0, 1, 37), np.full(37, 7.0)]), ("x", "y")),
        (np.column_stack([np.linspace(0, 1, 37), np.zeros(37)]), "x"),
        (np.vstack([np.indices((6, 6)).reshape(2, -1).T / 5, [[0.5, 0.5]]]), ("x", "y")),
        (np.random.default_rng(0).random((5, 2)), ("x", "y")),
    ],
    ids=["transect", "constant axis", "one dimension", "perfect grid", "n below m"],
)
def test_degenerate_layouts_predict_as_the_dense_gp_does(points, coords):
    table = dense.simulate(len(points), points=points)
    priors = cn.Priors(phi=4, sigma_sq=1, tau_sq=0.2)
    fit = quick_fit(table[:-1], coords=coords, priors=priors, neighbors=35, draws=1000)
    covariance = dense.covariance(points, points, 1, 4) + 0.2 * np.eye(len(points))
    covariance += 1e6 * (1 + np.outer(table["u"], table["u"]))
    weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    sd = np.sqrt(covariance[-1, -1] - weights @ covariance[:-1, -1])
    row, ess = fit.predict(table[-1:]).to_frame().iloc[0], fit.summary()["ess_bulk"].min()
    assert abs(row["mean"] - weights @ table["z"][:-1]) < 4 * sd / np.sqrt(ess)
    assert abs(row["sd"] - sd) < 4 * sd / np.sqrt(2 * min(ess, 500))


def test_lonlat_comes_from_the_crs_and_new_data_may_use_another():
    def features(table):
        longitude = (179.5 + table["x"] + 180) % 360 - 180
        points = geopandas.points_from_xy(longitude, table["y"] - 0.5)
        return geopandas.GeoDataFrame(table[["u", "z"]], geometry=points, crs=4326)

    fit = quick_fit(features(DATA))
    assert_same_posterior(fit, quick_fit(DATA.assign(x=DATA["x"] * 111.195, y=DATA["y"] * 111.195)))
    fit = quick_fit(features(DATA), "z ~ y", coords=("X", "Y"))
    expected = fit.predict(features(NEW)).to_frame()
    for same in (features(NEW).to_crs(32660), NEW.assign(x=179.5 + NEW["x"], y=NEW["y"] - 0.5)):
        pd.testing.assert_frame_equal(fit.predict(same).to_frame(), expected, atol=1e-3)


def design_of(formula, table):
    observations = Settling().settle(ModelOptions(formula, table))[1][0].spec.observations
    return observations.design, observations.matrix


def test_transforms_and_factors_apply_to_new_rows_as_fitted():
    table = DATA.assign(soil=np.resize(["sand", "clay", "peat"], 36), zone=np.resize([1, 2], 36))
    design, matrix = design_of(
        "z ~ scale(u) + bs(x, df=4) + sqrt(y) + soil + C(zone) + I(w > 0)", table
    )
    some = table.query("soil == 'sand' and zone == 1").astype({"zone": float})
    np.testing.assert_allclose(design.matrix(some), matrix[some.index])
    assert np.isfinite(design.matrix(some.assign(x=5.0))).all()
    assert {"soil[T.peat]", "C(zone)[T.2]"} < set(design.names)
    for name, level in (("soil", "loam"), ("zone", 3)):
        with pytest.raises(ValueError, match=f"'{name}' has the level '{level}'"):
            design.matrix(some.assign(**{name: level}))


def test_codes_with_leading_zeros_are_a_factor():
    design = design_of("z ~ code", DATA.assign(code=np.resize(["01", "1", "10"], 36)))[0]
    assert design.names == ["Intercept", "code[T.1]", "code[T.10]"]


@pytest.mark.parametrize("method", ["conjugate", pytest.param("response", marks=pytest.mark.long)])
def test_four_sites_are_enough_to_fit(method):
    fit = cn.fit("z ~ 1", DATA[:4], method=method, chains=1, warmup=20, draws=20, progress=False)
    assert np.isfinite(fit.summary()["mean"]).all()
