"""Formulas mean what they do in R, and what they learn from the fitting rows they learn once."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st

from cnngp_jax._data.columns.column_types import decide_types
from cnngp_jax._data.formulas.design import (
    clean_covariates,
    covariate_roles,
    evaluate_response,
    learn_design,
    require_full_rank,
)
from cnngp_jax._data.formulas.parsing import parse_formula, refuse_idle_powers

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "a": RNG.standard_normal(60),
        "b": RNG.standard_normal(60),
        "p": RNG.uniform(1, 9, 60),
        "zone": np.resize([41, 42, 43, 44], 60),
        "soil": np.resize(["sand", "clay", "O'Neil (peat)"], 60),
        "wet": np.arange(60) % 5 < 2,
        "burnt": np.where(np.arange(60) % 7 < 3, "yes", "no"),
        "day": pd.date_range("2021-03-01", periods=60).strftime("%Y-%m-%d"),
    }
)
a, b, p, zone, wet = (TABLE[name].to_numpy() for name in ("a", "b", "p", "zone", "wet"))


def design_of(terms, table=TABLE):
    side = parse_formula(f"z ~ {terms}")[1]
    types = decide_types(table, covariate_roles(side, table))
    return learn_design(side, clean_covariates(covariate_roles(side, table), table, types), types)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("(a > 0) + (b > 0)", 1 * (a > 0) + 1 * (b > 0)),
        ("(a > 0) - (b > 0)", 1 * (a > 0) - 1 * (b > 0)),
        ("-(a > 0)", -1 * (a > 0)),
        ("wet + wet + (a > 0)", 2 * wet + (a > 0)),
        ("exp(a > 0)", np.where(a > 0, np.e, 1)),
        ("a^2", a * a),
        ("-a^2", -(a * a)),
        ("2 * a^2 + 1", 2 * a * a + 1),
        ("p^-1", 1 / p),
        ("p^2^0.5", p ** np.sqrt(2)),
        ("zone^20", zone.astype(float) ** 20),
        ("a / 10^3", a / 1000),
        ("2 * zone %% 3", 2 * (zone % 3)),
        ("-zone %% 3", (-zone) % 3),
        ("2 * zone % 3", (2 * zone) % 3),
        ("p %/% 2", np.floor(p / 2)),
        ("a > 0 & b > 0 | p > 8", (a > 0) & (b > 0) | (p > 8)),
        ("!a > 0", a <= 0),
        ("wet & a > 0", wet & (a > 0)),
        ("wet == TRUE", wet),
        ("log(p, 2) + log(p, base = 10)", np.log2(p) + np.log10(p)),
        ("maximum(a, b, 0)", np.maximum(np.maximum(a, b), 0)),
        ("sin(2 * pi * a) + np.pi", np.sin(2 * np.pi * a) + np.pi),
        ("zone %in% c(41, 44)", (zone == 41) | (zone == 44)),
        ("zone == '42'", zone == 42),
        ("'clay' != soil", TABLE["soil"] != "clay"),
        ('soil == "O\'Neil (peat)"', np.arange(60) % 3 == 2),
        ("a * burnt", a * (TABLE["burnt"] == "yes")),
        ("day >= '2021-04-01'", np.arange(60) >= 31),
        ("center(a) * center(a)", (a - a.mean()) ** 2),
        ("scale(center(a)^2)", (lambda v: (v - v.mean()) / v.std(ddof=1))((a - a.mean()) ** 2)),
    ],
)
def test_arithmetic_has_the_value_that_it_has_in_r(expression, expected):
    matrix = design_of(f"0 + I({expression})")[1]
    np.testing.assert_allclose(matrix[:, 0], np.asarray(expected, float), rtol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "a * soil + p:b",
        "(a + b + p)**2 - a:b",
        "0 + soil / a",
        "C(zone, Treatment(43)) + np.log(p) + {a*b} + I( a>0 )",
        "C(zone, Sum()) + C(a > 0) + poly(b, 3) + poly(p, 2, raw=True)",
        "bs(a, df=5, degree=2):soil + bs(p, knots=[3, 5.5]) + standardize(b)",
        "0 + cr(a, df=4) + cc(p, df=3, constraints='center')",
        "I((a > 0) & (b < 1e-3)) + scale(p, center=2) + C(zone, levels=[44, 43, 42, 41])",
    ],
)
def test_names_and_values_are_formulaics_where_it_is_right(terms):
    design, matrix = design_of(terms)
    expected = model_matrix(terms, TABLE.astype({"soil": "category"}))
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(matrix, np.asarray(expected, float), atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "size"),
    [
        *(("cr(a, df=4)", 4), ("cc(a, df=4)", 4), ("cr(a, 4) + cr(b, 4)", 7), ("bs(a)", 4)),
        *(("bs(a, 5)", 6), ("bs(a, knots=c(-0.5, 0.5))", 6), ("poly(a, degree=2)", 3)),
        *(("C(soil, Sum)", 3), ("C(soil, Treatment)", 3), ("C(soil, contrasts=Sum)", 3)),
        *(("C(soil, Treatment(reference='sand'))", 3), ("C(zone, Treatment('42'))", 4)),
        *(("scale(a, scale=FALSE)", 2), ("standardize(a, rescale=False)", 2), ("C(wet)", 2)),
        *(("poly(day, 3)", 4), ("C(zone):a + zone", 6), ("C((a > 0) + (b > 0))", 3)),
    ],
)
def test_the_usual_forms_can_be_fitted(terms, size):
    design, matrix = design_of(terms)
    require_full_rank(matrix, design.names)
    assert len(design.names) == size


@pytest.mark.parametrize("name", ["class", "C", "log", "soil.depth", "2nd", "höhe", "`a b (m)`"])
def test_any_column_name_works_alone_and_in_arithmetic(name):
    table = pd.DataFrame({name.strip("`"): p})
    matrix = design_of(f"0 + {name} + log({name}) + I({name} * {name})", table)[1]
    np.testing.assert_allclose(matrix, np.column_stack([p, np.log(p), p * p]))


def test_a_column_named_pi_outranks_the_constant():
    np.testing.assert_allclose(design_of("0 + I(2 * pi)", TABLE.assign(pi=p))[1][:, 0], 2 * p)


def test_a_response_can_compare_labels():
    left = parse_formula("I(soil == 'clay') ~ 1")[0]
    np.testing.assert_array_equal(evaluate_response(left, TABLE), TABLE["soil"] == "clay")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("log(soil)", "'soil' should hold numbers"),
        ("soil + log(soil)", "soil is text such as"),
        ("sqrt(p, a)", "takes 1 positional"),
        ("scale(a, center=b)", "Only numbers, quoted text"),
        ("factor(zone)", r"Use C\(\.\.\.\)"),
        ("offset(a)", "the argument offset"),
        ("I(0 < a < 1)", "chain of comparisons"),
        ("I(2 * bs(a, df=4))", "several columns"),
        ("C(soil, Treatment('loam'))", "not 'loam'"),
        ("C(zone, levels=[41, 42])", "lack 43"),
        ("I(log(a) > 0)", "missing or infinite in rows"),
        ("I(a + 9**9**9)", "missing or infinite in rows"),
        ("I(3)", "uses no column"),
        ("log(a", "bracket left open"),
        ("I(" + "(" * 2000 + "a" + ")" * 2001, "Cannot read"),
        ("I(" + "a+" * 4000 + "a)", "Cannot read"),
    ],
    ids=lambda text: text[:30],
)
def test_what_cannot_be_meant_is_refused_with_the_cause(terms, message):
    with pytest.raises(ValueError, match=message):
        design_of(terms)


@pytest.mark.parametrize(
    "term",
    [
        "{__import__('os').getcwd()}",
        "u.to_csv('out')",
        "np.load('a')",
        "{[i for i in u]}",
        "I((lambda: u)())",
        "np.exp(u, out=x)",
        "poly(u, 1000000)",
        "C(u, Treatment(exit()))",
    ],
)
def test_a_formula_admits_only_known_transforms(term):
    with pytest.raises(ValueError, match="not allowed"):
        parse_formula(f"z ~ {term}")


def test_quoted_text_is_never_code():
    with pytest.raises(ValueError, match="has the levels"):
        design_of("""C(soil, Treatment('") or exit("'))""")


def test_a_power_outside_i_is_refused():
    with pytest.raises(ValueError, match=r"write I\(a\^2\)"):
        refuse_idle_powers("z ~ a + a^2 + (a + b)^2")


NUMBERS = st.recursive(
    st.sampled_from(["a", "b", "p", "day", "wet", "(a > 0)"]),
    lambda inner: (
        st.builds(
            "{}({})".format, st.sampled_from(["center", "scale", "standardize", "sin"]), inner
        )
        | st.builds("({0} {1} {0})".format, inner, st.sampled_from("+*"))
        | st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
    ),
    max_leaves=4,
).map("({} + p)".format)
TERMS = st.sampled_from(["soil", "C(zone, Sum)", "burnt", "C(wet)", "C(zone > 42)"]) | st.builds(
    str.format,
    st.sampled_from(["I({})", "bs({}, df=4)", "cr({}, df=3)", "cc({}, df=3)", "poly({}, 2)"]),
    NUMBERS,
)
FORMULAS = st.lists(st.lists(TERMS, min_size=1, max_size=2).map(":".join), min_size=1, max_size=3)


@given(FORMULAS, st.lists(st.integers(0, 59), min_size=1, max_size=12))
def test_any_subset_or_order_of_rows_gives_the_same_design_rows(terms, rows):
    design, matrix = design_of(" + ".join(terms))
    np.testing.assert_allclose(design.matrix(TABLE.iloc[rows]), matrix[rows], rtol=1e-9, atol=1e-9)
