"""What a column is, in any role and from any format; and no-data codes and wild values in it."""

import datetime
import warnings

import dense
import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cnngp_jax as cn
from cnngp_jax._data.columns.cells import read_cells
from cnngp_jax._data.columns.column_types import (
    GAP,
    UNSEEN,
    Role,
    decide_type,
    find_levels,
    find_value,
)
from cnngp_jax._data.columns.no_data import find_codes
from cnngp_jax._data.places.frames import as_table
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.settling import Settling

pytestmark = pytest.mark.filterwarnings("error::cnngp_jax.DataNotice")

N = 40
TABLE = dense.simulate(N).round(6)
ROWS = np.arange(N)
DAYS = 18_700 + 3 * ROWS  # from 2021-03-14
DATES = pd.Series(pd.to_datetime(DAYS, unit="D"))
TRUTHS = ROWS % 3 == 0


def observed(formula, table, coords=None, **options):
    return (
        Settling().settle(ModelOptions(formula, table, coords, **options))[1][0].spec.observations
    )


def quick_fit(formula, table, **options):
    priors = cn.Priors(phi=4, noise_ratio=0.2)
    return cn.fit(formula, table, method="conjugate", neighbors=4, priors=priors, **options)


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        ([1.5, 2, None], "number"),
        (["1.5", " 2", ""], "number"),
        (["1", "2", "<0.1"], "number"),
        ([True, False, None], "boolean"),
        (pd.array([True, None], "boolean"), "boolean"),
        (["TRUE", "false", None], "boolean"),
        (["Yes", "no", "Y", None], "yes/no"),
        (["T", "F"], "yes/no"),
        (["N", "N", "N", "S"], "label"),
        (["Y", "T", "N", "F"], "label"),
        (["01001", "12"], "label"),
        (["12.1", "12.10"] * 2, "label"),
        ([196990000200089001, 196990000200089002], "label"),
        (["1-2-10", "1-2-11"], "label"),
        (["2021-03-04", None], "date"),
        ([datetime.date(2021, 3, 4), None], "date"),
        (pd.Categorical([1, 2]), "categorical"),
    ],
)
def test_a_column_by_itself_has_this_kind(cells, kind):
    assert decide_type(pd.Series(cells), Role.TERM).kind == kind


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.astype("datetime64[s]"),
        DATES.dt.date,
        DATES.dt.to_period("D"),
        DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        DATES.astype("timestamp[ms][pyarrow]"),
        DATES.dt.date.astype("date32[pyarrow]"),
        DATES - pd.Timestamp(0),
        *(
            DATES.dt.strftime(form)
            for form in (
                *("%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d 02:00+02:00"),
                *(
                    "%d/%m/%Y",
                    "%m/%d/%Y",
                    "%m/%d/%y",
                    "%d.%m.%Y",
                    "%d-%b-%y",
                    "%d%b%Y",
                    "%B %d, %Y",
                ),
            )
        ),
    ],
    ids=lambda dates: f"{dates.dtype} {dates[0]}",
)
def test_a_date_is_its_days_since_1970(dates):
    numbers = read_cells(dates.mask(ROWS == 1)).numbers
    np.testing.assert_array_equal(numbers, np.where(ROWS == 1, np.nan, DAYS))


def test_dates_of_a_model_calendar_keep_their_place_in_the_year():
    import cftime

    cells = [cftime.DatetimeNoLeap(2021, 3, 14), cftime.Datetime360Day(2021, 2, 30)]
    march, february = read_cells(pd.Series(cells)).numbers
    assert march == DAYS[0]
    assert DAYS[0] - 14 <= february < DAYS[0] - 13


def test_the_fit_remembers_whether_the_day_comes_first(tmp_path):
    table = TABLE.assign(day=DATES.dt.strftime("%d/%m/%Y"), z=TABLE["z"] + DAYS)
    quick_fit("z ~ u + day", table).save(tmp_path / "fit.nc")
    fit, unclear = cn.load(tmp_path / "fit.nc"), table[DATES.dt.day <= 12]
    assert fit.summary().loc["day", "mean"] == pytest.approx(1, abs=0.02)
    expected = fit.predict(unclear.assign(day=DATES)).to_frame()
    pd.testing.assert_frame_equal(fit.predict(unclear).to_frame(), expected)
    assert np.isfinite(fit.predict(fit._record.observations.table()).to_frame()).all(axis=None)
    with pytest.raises(ValueError, match="day or the month first"):
        observed("z ~ day", unclear)
    with pytest.raises(ValueError, match="should hold a date for this fit, but it holds a number"):
        fit.predict(unclear.assign(day=2021))
    with pytest.raises(ValueError, match="have the day first, but '03/25/2021' cannot"):
        fit.predict(unclear.assign(day="03/25/2021"))


def test_a_date_is_a_coordinate_or_a_factor_on_request():
    table = TABLE.assign(day=DATES[ROWS % 3].to_numpy())
    rows = observed("z ~ C(day)", table, coords=("x", "y", "day"), anisotropy="axes")
    np.testing.assert_array_equal(rows.points[:, 2], DAYS[ROWS % 3])
    assert rows.design.names[1:] == ["C(day)[T.2021-03-17]", "C(day)[T.2021-03-20]"]


@pytest.mark.parametrize("words", [(True, False), ("TRUE", "FALSE"), ("yes", "No"), ("Y", "N")])
def test_truths_with_gaps_work_as_a_response_and_in_new_rows(words):
    flags = pd.Series(np.where(TRUTHS, *words), dtype=object)
    with pytest.warns(cn.DataNotice, match="1 of 40 rows lack k"):
        rows = observed("k ~ u", TABLE.assign(k=flags.mask(ROWS == 0)), family="binomial")
    np.testing.assert_array_equal(rows.responses["k"], TRUTHS[1:])
    design = observed("z ~ k", TABLE.assign(k=flags)).design
    for new in (flags, TRUTHS, 1.0 * TRUTHS, np.where(TRUTHS, "YES", "no")):
        matrix = design.matrix(pd.DataFrame({"k": pd.Series(new).mask(ROWS == 0)}))
        np.testing.assert_array_equal(matrix[:, 1], np.where(ROWS == 0, np.nan, TRUTHS))


@pytest.mark.parametrize(
    ("cells", "levels", "places"),
    [
        (["12.10", "12.1", "12.100", None], ["12.1", "12.10"], [1, 0, UNSEEN, GAP]),
        ([12.1, 7.0], ["12.1", "12.10", "7"], [UNSEEN, 2]),
        ([1001, 12], ["01001", "12"], [0, 1]),
        (["1001", "12.0"], ["01001", "12"], [UNSEEN, 1]),
        ([196990000200089002], ["196990000200089001", "196990000200089002"], [1]),
        ([196990000200089003], ["196990000200089001"], [UNSEEN]),
        ([pd.Timestamp("2021-03-04")], ["2021-03-04 00:00:00"], [0]),
    ],
)
def test_labels_stay_distinct_and_are_found_in_any_type(cells, levels, places):
    assert find_levels(pd.Series(cells), levels).tolist() == places


def test_where_finds_what_a_user_types():
    def found(values, typed):
        return np.flatnonzero(find_value(pd.Series(values), typed)).tolist()

    assert found(DATES + pd.Timedelta(hours=9), "2021-03-17") == [1]
    assert found(["12.1", "12.10", None], "12.10") == [1]
    assert found([True, None, False], "0") == found([1.0, np.nan, 0.0], "false") == [2]
    assert found(np.float32([0.1, 0.2]), "0.1") == [0]
    assert found(["a", None], "b") == []


COLUMNS = {
    "number": np.round(np.sin(ROWS) * 1000, 2),
    "whole": ROWS % 7,
    "boolean": TRUTHS,
    "yes_no": np.where(ROWS % 4 == 0, "yes", "no"),
    "date": DATES,
    "label": np.resize(["clay", "loam, wet", "sänd"], N),
    "code": np.resize(["007", "07", "7"], N),
    "stand": np.resize(["12.1", "12.10", "3", "4.5"], N),
    "long_id": 196990000200089001 + ROWS % 3,
}


def in_every_format(table, folder):
    textual = table.assign(**{n: table[n].astype("string") for n in table if n == "long_id"})
    table.to_csv(folder / "t.csv", index=False, quoting=2, float_format=None)
    table.to_parquet(folder / "t.parquet")
    textual.to_excel(folder / "t.xlsx", index=False)  # a workbook's numbers have 15 digits
    points = geopandas.points_from_xy(table["x"], table["y"])
    geopandas.GeoDataFrame(textual, geometry=points, crs=28992).to_file(folder / "t.gpkg")
    yield as_table(polars.from_pandas(table))
    yield table.astype(object)
    yield from (cn.read_table(folder / f"t.{end}") for end in ("csv", "parquet", "xlsx", "gpkg"))


@settings(max_examples=12)
@given(st.sets(st.sampled_from(sorted(COLUMNS)), min_size=1, max_size=3), st.integers(0, N - 1))
def test_a_table_gives_the_same_result_from_every_format(tmp_path_factory, names, gap):
    columns = pd.DataFrame({name: COLUMNS[name] for name in sorted(names)}).convert_dtypes()
    columns.iloc[gap] = None
    table = TABLE.assign(z=TABLE["z"].mask(gap == ROWS)).join(columns)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "1 of 40 rows lack z")
        for name in names:
            expected = observed(f"z ~ {name}", table)
            for other in in_every_format(table, tmp_path_factory.mktemp("formats")):
                rows = observed(f"z ~ {name}", other)
                assert rows.design.names == expected.design.names
                np.testing.assert_array_equal(rows.matrix, expected.matrix)
                matrix = expected.design.matrix(expected.conform(other))
                np.testing.assert_array_equal(np.delete(matrix, gap, 0), expected.matrix)
                assert np.isnan(matrix[gap]).all()


@pytest.mark.parametrize(
    ("values", "sure", "doubtful"),
    [
        ([0.2, 0.9, -9999], [-9999], []),
        ([-50, 3000, -9999], [], [-9999]),
        ([-90, -3, -999], [], [-999]),
        ([0, 100, -99], [], [-99]),
        ([3, 80, 100, 255, 255], [], [255]),
        ([3, 800, 999, 999], [], [999]),
        ([-0.1, 120, -99], [], [-99]),
        ([1, 100, -128], [], [-128]),
        ([1, 2, -9999, -999, 9.97e36], [-9999, -999, 9.97e36], []),
        (np.float32([1, 2, -3.4028235e38]), [np.float32(-3.4028235e38)], []),
        ([-999, -800, -20], [], []),
        ([0, 255, 255], [], []),
        ([1, 5, 140, 255], [], []),
        ([3, 100, 254, 255], [], [254, 255]),
        ([3, 100, -8888, -9999], [-9999, -8888], []),
        ([1, 1, 65535], [65535], []),
        ([1, 9000, 32767], [], [32767]),
        ([1e22, 2e22, 3e22, 4e22], [], []),
    ],
)
def test_a_code_is_sure_only_if_no_measurement_could_be_it(values, sure, doubtful):
    assert list(map(sorted, find_codes(np.array(values, float)))) == [sure, doubtful]


@pytest.mark.parametrize("name", ["z", "u", "x"])
def test_a_fit_leaves_out_rows_with_a_no_data_code(name):
    with pytest.warns(cn.DataNotice) as caught:
        rows = observed("z ~ u", TABLE.assign(**{name: TABLE[name].mask(ROWS < 2, -9999)}))
    assert f"{name!r} has 2 values of -9999" in str(caught[0].message)
    np.testing.assert_array_equal(rows.matrix[:, 1], TABLE["u"][2:])


@pytest.fixture(scope="module")
def fit():
    return quick_fit("z ~ u + C(cover)", TABLE.assign(cover=41 + ROWS % 2))


@pytest.mark.parametrize(("name", "code"), [("u", -32768), ("u", 3.4e38), ("cover", -9999)])
def test_a_no_data_code_in_new_rows_costs_those_rows(fit, name, code):
    new = TABLE.assign(cover=41.0)
    with pytest.warns(cn.DataNotice):
        frame = fit.predict(new.assign(**{name: new[name].mask(ROWS == 3, code)})).to_frame()
    pd.testing.assert_frame_equal(frame.dropna(), fit.predict(new.drop(3)).to_frame())


def test_a_covariate_far_outside_its_range_is_named_with_a_count(fit):
    with pytest.warns(cn.ReliabilityWarning, match="'u' lies far outside.* in 3 of 40 rows"):
        fit.predict(TABLE.assign(cover=41, u=TABLE["u"].mask(ROWS < 3, 50)))
    scaled = quick_fit("z ~ ndvi", TABLE.assign(ndvi=np.linspace(2000, 9000, N)))
    for new in (TABLE.assign(ndvi=np.linspace(0.2, 0.9, N)), TABLE[:1].assign(ndvi=5e7)):
        with pytest.raises(ValueError, match=r"'ndvi' runs from.*far outside.*extrapolate"):
            scaled.predict(new)
    with pytest.warns(cn.ReliabilityWarning, match="an extrapolation"):
        assert scaled.predict(new, extrapolate=True).to_frame().notna().all(axis=None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.predict(TABLE.assign(cover=41, u=1.5 * TABLE["u"]))


def test_an_unseen_class_stops_only_rows_that_could_be_predicted(fit):
    new = TABLE.assign(cover=np.where(ROWS < 2, 11, 41))
    with pytest.raises(ValueError, match=r"level '11' in rows 0, 1.*unseen='missing'"):
        fit.predict(new)
    lacking = new.assign(u=new["u"].mask(ROWS == 0), x=new["x"].mask(ROWS == 1))
    for table, options in ((new, {"unseen": "missing"}), (lacking, {})):
        with pytest.warns(cn.DataNotice):
            frame = fit.predict(table, **options).to_frame()
        pd.testing.assert_frame_equal(frame.dropna(), fit.predict(new[2:]).to_frame())


def test_years_of_two_digits_lie_in_the_past():
    days = read_cells(pd.Series(["25/06/65", "25/06/95", "25/06/20"])).numbers
    np.testing.assert_array_equal(
        days, read_cells(pd.Series(["1965-06-25", "1995-06-25", "2020-06-25"])).numbers
    )


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (DATES, pd.Timestamp("1899-12-30")),
        (np.where(TRUTHS, "yes", "no"), "-9999"),
        (TRUTHS, -9999),
    ],
    ids=["date", "yes/no", "boolean"],
)
def test_no_data_codes_are_found_in_columns_of_any_type(values, code):
    clean = TABLE.assign(k=values)
    coded = clean.assign(k=clean["k"].astype(object).mask(ROWS == 0, code))
    with pytest.warns(cn.DataNotice):
        rows = observed("z ~ k", coded)
    np.testing.assert_array_equal(rows.matrix, observed("z ~ k", clean[1:]).matrix)


@pytest.mark.parametrize("code", [255, -99, 999])
def test_a_code_that_could_be_a_measurement_must_be_declared_as_one_or_the_other(code):
    table = TABLE.assign(dose=np.resize([0, 50, 100, code], N))
    with pytest.raises(ValueError, match=f"--missing dose={code}"):
        observed("z ~ dose", table)
    assert len(observed("z ~ dose", table, missing={"dose": []}).matrix) == N
    for missing in (code, [str(code)], {"dose": code}, [f"Dose={code}"]):
        with pytest.warns(cn.DataNotice, match="10 of 40 rows have no data"):
            rows = observed("z ~ dose", table, missing=missing)
        assert rows.matrix[:, 1].tolist() == [0, 50, 100] * 10
    fit = quick_fit("z ~ dose", table[table["dose"] != code])
    with pytest.raises(ValueError, match="may be a code for no data"):
        fit.predict(table)
    with pytest.warns(cn.DataNotice, match="NaN in"):
        means = fit.predict(table, missing=code).to_frame()["mean"]
    assert means.isna().tolist() == (table["dose"] == code).tolist()


def test_doubtful_labels_are_refused_and_equal_ones_merged():
    def levels(*labels):
        return observed("z ~ k", TABLE.assign(k=np.resize(labels, N))).design.levels["k"]

    assert levels("h\u00f6he", "h\u00f6he", "ho\u0308he", "tal") == ["h\u00f6he", "tal"]
    with pytest.raises(ValueError, match="differ only in capitals"):
        levels("clay", "Clay", "peat")
    with pytest.raises(ValueError, match=r"20 different values in 40 rows.*C\(k\)"):
        levels(*(f"{k}%" for k in range(20)))


def test_levels_that_are_numbers_are_found_in_single_precision():
    design = observed("z ~ C(k)", TABLE.assign(k=np.resize([0.1, 1.7], N))).design
    assert design.matrix(pd.DataFrame({"k": np.float32([1.7, 0.1])}))[:, 1].tolist() == [1, 0]


def test_weights_with_a_no_data_code_are_refused(fit):
    prediction, area = fit.predict(TABLE.assign(cover=41)), np.where(ROWS, 1, 9999)
    with pytest.raises(ValueError, match="'weights' has the value 9999"):
        prediction.aggregate(0 * ROWS, weights=area)
    prediction = fit.predict(TABLE.assign(cover=41), missing={"weights": []})
    total = prediction.aggregate(weights=area)["total"].item()
    assert total == pytest.approx(prediction.to_frame()["mean"] @ area)


def test_an_offset_that_is_no_logarithm_is_refused():
    counts = TABLE.assign(z=ROWS % 3, area=100.0 * (1 + ROWS))
    with pytest.raises(ValueError, match=r"write offset='log\(area\)'"):
        observed("z ~ u", counts, family="negative_binomial", offset="area")


def test_a_column_of_negatives_in_brackets_is_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,(2.5)\n2,(30.25)\n")
    with pytest.warns(cn.DataNotice, match="read as negative"):
        assert cn.read_table(tmp_path / "t.csv")["y"].tolist() == [-2.5, -30.25]
