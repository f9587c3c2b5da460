"""Delimited text and workbooks: R's forms, totals, labels, and the fast path."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import warnings
import zipfile
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import cnngp_jax as cn
from cnngp_jax._io.reading import columns, limits, text

pytestmark = pytest.mark.filterwarnings("error")


def read(folder, content, name="data.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return cn.read_table(folder / name, **options)


def read_rows(folder, rows, ending):
    if ending == "csv":
        content = io.StringIO()
        csv.writer(content).writerows(rows)
        return read(folder, content.getvalue())
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "data.xlsx")
    return cn.read_table(folder / "data.xlsx")


R_FORMS = {
    "write.table": '"x" "agb" "type"\n"1" 10 1.5 "5\\" pine, old"\n"7" 20 NA "fir"\n',
    "decimal commas": '"x" "agb" "type"\n"1" 10 1,5 "5\\" pine, old"\n"7" 20 NA "fir"\n',
    "tabs": '"x"\t"agb"\t"type"\n"1"\t10\t1.5\t"5\\" pine, old"\n"7"\t20\t\t"fir"\n',
    "commas": '"x","agb","type"\n"a",10,1.5,"5\\" pine, old"\n"b",20,NA,"fir"\n',
    "unquoted": 'x\tagb\ttype\n1\t10\t1.5\t5" pine, old\n2\t20\tNA\tfir\n',
    "write.csv": '"","x","agb","type"\n"1",10,1.5,"5"" pine, old"\n"7",20,NA,"fir"\n',
    "write.csv2": '"";"x";"agb";"type"\n"1";10;1,5;"5"" pine, old"\n"7";20;NA;"fir"\n',
}


@pytest.mark.parametrize("form", R_FORMS)
def test_tables_from_r(tmp_path, form):
    table = read(tmp_path, R_FORMS[form])
    expected = {"x": [10, 20], "agb": [1.5, np.nan], "type": ['5" pine, old', "fir"]}
    np.testing.assert_equal(table.drop(columns="column_1").to_dict("list"), expected)


def test_what_only_resembles_r(tmp_path):
    assert read(tmp_path, 'x,folder\n1,"C:\\a\\"\n')["folder"].item() == "C:\\a\\"
    assert list(read(tmp_path, "Survey, spring\nx,y,2019\n1,2,3\n4,5,6\n")) == ["x", "y", "2019"]
    assert list(read(tmp_path, "x,y\n1,2,\n3,4,\n")) == ["x", "y"]
    with pytest.raises(ValueError, match="line 2 has 3 cells"):
        read(tmp_path, "x,y\n1,2,5\n1,3,5\n")
    with pytest.warns(cn.DataNotice, match="taken for its name"):
        assert read(tmp_path, "x y\n8 2 5\n3 3 6\n")["y"].tolist() == [5, 6]


HEADER = ["plot", "x", "y", "agb"]
VALUES = np.random.default_rng(0).uniform(100, 900, (12, 3)).round(2)
PLOTS = [[f"P{i}", *row] for i, row in enumerate(VALUES.tolist())]
SUMS, MEANS = VALUES.sum(0).round(2).tolist(), VALUES.mean(0).round(1).tolist()
SUMMARIES = {
    "sums": [["Total", *SUMS]],
    "one sum": [["TOTAL:", None, None, SUMS[2]]],
    "stale sum": [["Grand total", None, None, 77]],
    "means": [["Average", *MEANS]],
    "several": [[], ["Sum", *SUMS], ["Mean", *MEANS], ["SD", *VALUES.std(0, ddof=1).tolist()]],
    "unnamed": [[None, *SUMS]],
    "any language": [["Razem", *SUMS]],
    "name among numbers": [[None, "Total", None, SUMS[2]]],
    "with a note": [["Total", *SUMS], ["Source: a survey"]],
}


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("form", SUMMARIES)
def test_closing_summaries_are_skipped(tmp_path, form, ending):
    with pytest.warns(cn.DataNotice, match="skipped"):
        table = read_rows(tmp_path, [HEADER, *PLOTS, *SUMMARIES[form]], ending)
    assert table.to_numpy().tolist() == PLOTS


def test_a_total_with_european_numbers(tmp_path):
    with pytest.warns(cn.DataNotice, match="Line 4 is a summary"):
        table = read(tmp_path, "p;a;b\nA;700,5;1\nB;800,25;3\nSumme;1.500,75;4\n")
    assert table["a"].tolist() == [700.5, 800.25]


def test_a_subtotal_is_refused(tmp_path):
    north = ["North Total", *VALUES[:5].sum(0).round(2).tolist()]
    with pytest.raises(ValueError, match="line 7 is a subtotal"):
        read_rows(tmp_path, [HEADER, *PLOTS[:5], north, *PLOTS[5:]], "csv")


def test_a_real_plot_is_never_dropped(tmp_path):
    for name in ("Max", "N", "Summit", "Totally burnt"):
        assert len(read_rows(tmp_path, [HEADER, *PLOTS, [name, 200, 300, 400]], "csv")) == 13
    with pytest.warns(cn.DataNotice, match="so it is kept"):
        assert len(read_rows(tmp_path, [HEADER, *PLOTS, ["Total", 200, 300, 400]], "csv")) == 13
    rows = [[*HEADER, "age", "note"], *([*row, 3, "ok"] for row in PLOTS)]
    with pytest.warns(cn.DataNotice, match="so it is kept"):
        assert len(read_rows(tmp_path, [*rows, ["Mean Creek", 200, 300, 400, "", ""]], "csv")) == 13
    assert len(read(tmp_path, "x,y\n1,10\n2,20\n3,30\n")) == 3
    assert len(read(tmp_path, "x,y,site\n1,1,average\n3,3,poor\n5,5,good\n3,3,average\n")) == 4
    assert len(read(tmp_path, "x,y,aspect\n1,1,S\n3,3,E\n5,5,W\n5,5,N\n")) == 4


@pytest.mark.parametrize(
    "labels", [["12.10", "13.2"], ["1e5", "2"], ["007", "8"], ["12", "12.0"], ["+1", "2"]]
)
def test_marked_labels_stay_text(tmp_path, labels):
    rows = [["x", "stand", "class"], [1.5, labels[0], "1"], [2, labels[1], "2"]]
    content = io.StringIO()
    csv.writer(content, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    for table in (read(tmp_path, content.getvalue()), read_rows(tmp_path, rows, "xlsx")):
        assert table.to_dict("list") == {"x": [1.5, 2], "stand": labels, "class": [1, 2]}


def test_marks_survive_other_quotes_and_gaps(tmp_path):
    table = read(tmp_path, '"s","x","note"\n"12.10",1,"a ""5.0"" b"\nNA,2,"7.5"" dbh"\n"3",3,""\n')
    expected = {"s": ["12.10", np.nan, "3"], "note": ['a "5.0" b', '7.5" dbh', np.nan]}
    np.testing.assert_equal(table.drop(columns="x").to_dict("list"), expected)


def test_quotes_that_mark_nothing_leave_numbers(tmp_path):
    assert read(tmp_path, '"x","y"\n"1.50","2"\n"1e3","3"\n')["x"].tolist() == [1.5, 1000]
    assert read(tmp_path, 'x,y\n"1,50",2\n"2,25",3\n')["x"].tolist() == [1.5, 2.25]
    assert read(tmp_path, 'x,y\n"1,200.50",2\n7.10,3\n')["x"].tolist() == [1200.5, 7.1]
    quoted = read(tmp_path, '"x","y"\n"12.1","2"\n"12.10","3"\n')
    for table in (quoted, read_rows(tmp_path, [["x", "y"], [12.1, 2], ["12.10", 3]], "xlsx")):
        assert table.to_dict("list") == {"x": ["12.1", "12.10"], "y": [2, 3]}


def test_rarer_spellings_of_numbers(tmp_path):
    table = read(tmp_path, "x,y\n\uff11\uff12.5,#DIV/0!\n3,4\n")
    np.testing.assert_equal(table.to_dict("list"), {"x": [12.5, 3], "y": [np.nan, 4]})
    table = read_rows(tmp_path, [["x", "y"], ["5,000,100", 1.5], ["1,200", 2]], "xlsx")
    assert table["x"].tolist() == [5_000_100, 1200]
    for negative in ("(2.5)", "2.5-"):
        with pytest.warns(cn.DataNotice, match="read as negative"):
            assert read(tmp_path, f"x,y\n1,1\n{negative},2\n3,3\n")["x"].tolist() == [1, -2.5, 3]
    assert read(tmp_path, "x,y\n1,1\n2-,2\n3,3\n")["x"].tolist() == ["1", "2-", "3"]


@pytest.mark.parametrize("note", ["Source: a survey", "\nEnd", "```"])
def test_notes_under_names_differ_from_unmeasured_plots(tmp_path, note):
    with pytest.warns(cn.DataNotice, match="is a note"):
        assert read(tmp_path, f"plot,x\nA,1\nB,2\nC,\n{note}\n")["plot"].tolist() == list("ABC")


def test_long_ids_stay_distinct(tmp_path):
    table = read(tmp_path, "id,n\n9007199254740992,123456789012345\n,1\n9007199254740993,2\n")
    assert table["id"].dropna().tolist() == ["9007199254740992", "9007199254740993"]
    assert table["n"].tolist() == [123456789012345, 1, 2]


def test_kinds_of_cell_in_a_workbook(tmp_path):
    rows = [
        ["day", "time", "flag", "answer", "stand", "n"],
        [datetime.date(2021, 3, 5), datetime.datetime(2021, 3, 5, 9), True, "yes", 1.5, 1.234],
        [datetime.date(2021, 3, 6), None, False, "no", "b", "#DIV/0!"],
    ]
    expected = {
        "day": ["2021-03-05", "2021-03-06"],
        "time": ["2021-03-05 09:00:00", np.nan],
        "flag": [1, 0],
        "answer": ["yes", "no"],
        "stand": ["1.5", "b"],
        "n": [1.234, np.nan],
    }
    np.testing.assert_equal(read_rows(tmp_path, rows, "xlsx").to_dict("list"), expected)


def test_a_workbook_is_sized_by_its_values(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["x", "y"])
    book.active.append([1, 2])
    book.active["XFD5000"].number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    monkeypatch.setattr(limits, "MAX_SHEET_CELLS", 1000)
    assert cn.read_table(tmp_path / "a.xlsx").shape == (1, 2)
    book.active["XFD5000"] = "stray"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=r"a\.xlsx.*limit is 1,000; clear stray"):
        cn.read_table(tmp_path / "a.xlsx")


def test_packed_text_feather_and_open_document(tmp_path):
    table = pd.DataFrame({"x": [1.5, 2.25], "soil": ["clay", "sand"]})
    content = table.to_csv(index=False).encode()
    for module in (gzip, bz2, lzma):
        (tmp_path / module.__name__).write_bytes(module.compress(content))
    table.to_csv(tmp_path / "a.csv.zip", index=False)
    table.to_csv(tmp_path / "a.csv.tar.gz", index=False)
    table.to_csv(tmp_path / "a.asc", index=False, sep=" ")
    table.to_feather(tmp_path / "a.arrow")
    table.to_parquet(tmp_path / "parquet.csv")
    table.to_excel(tmp_path / "a.xlsx", index=False)
    (tmp_path / "a.xlsx").rename(tmp_path / "misnamed.xls")
    pyogrio.write_dataframe(table, tmp_path / "a.ods")
    page = (old := xlwt.Workbook()).add_sheet("plots")
    for (row, column), value in np.ndenumerate(np.vstack([table.columns, table])):
        page.write(row, column, value)
    old.save(tmp_path / "old.xls")
    for path in tmp_path.iterdir():
        assert cn.read_table(path).to_dict("list") == table.to_dict("list"), path.name


def test_an_archive_of_several_files_needs_a_choice(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("data/a.csv", "data/b.csv", "README.txt", "__MACOSX/._a.csv"):
            archive.writestr(name, f"x,name\n1,{name}\n")
    with pytest.raises(ValueError, match=r"\['data/a.csv', 'data/b.csv'\]; choose one with layer"):
        cn.read_table(tmp_path / "a.zip")
    assert cn.read_table(tmp_path / "a.zip", layer="b")["name"].item() == "data/b.csv"
    monkeypatch.setattr(limits, "MAX_ARCHIVE_BYTES", 20)
    with pytest.raises(ValueError, match="unpack it yourself"):
        cn.read_table(tmp_path / "a.zip", layer="b")


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "has a password"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04\x03\x01", mtime=0), r"\.rds"),
        (lzma.compress(b"RDX3\nX\n\0\0\0\x03"), r"\.RData"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (b"<html><table>", "HTML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_cannot_be_read_is_named(tmp_path, content, named):
    with pytest.raises(ValueError, match=named):
        read(tmp_path, content, "data.bin")


NUMBERS = st.floats(-1e4, 1e4)
GAPS = ["", "NA", "nan", "NaN", "-", "null", "nUll", ".", "None", "-9999"]
ODD = ["inf", "1e400", "0x1F", "1_0", "1 234", "1,234", "1.234", "1.234,5", "\u22122", "5.", "+.5"]
ODD += [
    "-0",
    "007",
    "-007",
    "00.5",
    "1e5",
    "1E+05",
    "1d5",
    "+",
    "e5",
    "--1",
    "+-1",
    "1" * 17,
    " 3 ",
]
ODD += ["-Inf", "infinity", "(2.5)", "2.5-", "\uff11\uff12", "#DIV/0!"]
WORDS = ["pine", "TRUE", "false", "2021-03-05", 'a "b"', "a,b;c", "two\nlines", "12-A", "é", "a b"]
CELLS = [
    st.integers(-2000, 2000).map(str),
    NUMBERS.map(repr),
    NUMBERS.map("{:.3f}".format),
    st.floats(1, 999).map("{:.3f}".format),
    st.floats(1, 999).map(lambda value: f"{value:.3f}".replace(".", ",")),
    NUMBERS.map(lambda value: f"{value:.2f}".replace(".", ",")),
    st.integers(10**14, 10**17).map(str),
    st.sampled_from(WORDS),
    st.sampled_from(["true", "False"]),
    st.sampled_from(ODD),
]


@st.composite
def delimited_files(draw):
    height, columns = draw(st.integers(1, 6)), []
    for _ in range(draw(st.integers(1, 4))):
        column = draw(st.lists(draw(st.sampled_from(CELLS)), min_size=height, max_size=height))
        for stray in draw(st.lists(st.sampled_from(GAPS + ODD + WORDS), max_size=2)):
            column[draw(st.integers(0, height - 1))] = stray
        columns.append(column)
    separator, content = draw(st.sampled_from(",;\t ")), io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(content, delimiter=separator, quoting=quoting)
    writer.writerow("abcd"[: len(columns)])
    for row in zip(*columns, strict=True):
        writer.writerow(row)
        content.write(draw(st.sampled_from([""] * 12 + ["\n", " \n", " ", "Note\n", '"'])))
    return content.getvalue().replace(separator, separator + draw(st.sampled_from(["", "", " "])))


def outcome(folder, content, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read(folder, content, **options), [str(w.message) for w in caught]
        except ValueError as error:
            return pd.DataFrame(), str(error)


@settings(max_examples=200)
@given(
    delimited_files(),
    st.sampled_from([{}, {}, {"decimal": ","}, {"decimal": "."}, {"missing": ["-9999", "pine"]}]),
)
def test_the_fast_path_gives_what_the_careful_one_does(tmp_path_factory, content, options):
    folder = tmp_path_factory.getbasetemp()
    fast, said = outcome(folder, content, options)
    with (
        mock.patch.object(text, "_split_quickly", return_value=None),
        mock.patch.object(columns, "_plain", return_value=None),
        mock.patch.object(columns, "_could_be_number", return_value=True),
    ):
        careful, expected = outcome(folder, content, options)
    assert said == expected
    pd.testing.assert_frame_equal(fast, careful, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("shape", [(30_000, 12), (3, 30_000)])
@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}, {"sep": " ", "na_rep": "NA"}])
def test_ordinary_files_take_the_fast_path(tmp_path, shape, form):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=shape).round(4)).add_prefix("b")
    table = table.mask(rng.random(shape) < 0.05).assign(b1="old pine", b2="2021-03-05", b3=7)
    with (
        mock.patch.object(text, "_split", side_effect=AssertionError),
        mock.patch.object(columns, "Column", wraps=columns.Column) as careful,
    ):
        found = read(tmp_path, table.to_csv(index=False, **form))
    assert not careful.called
    assert found.iloc[:, 1:4].to_numpy().tolist() == table.iloc[:, 1:4].to_numpy().tolist()
    assert list(found) == list(table)
    np.testing.assert_array_equal(*(each.select_dtypes("number") for each in (found, table)))
