import bz2
import csv
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from cohort.reading import design_of, patients, rows_of, table_of
from pandas.testing import assert_frame_equal

from riskset.pipelines.cohort.profiles import read_profiles
from riskset.pipelines.errors import DataError
from riskset.pipelines.readers import delimited

COLUMNS = ["age", "dose", "site", "sex"]


def text(table=None, **options):
    return (patients() if table is None else table).to_csv(**{"index": False, **options})


def grouped(marks):
    dose = patients().dose.map(lambda v: f"{v:,.2f}".translate(str.maketrans(",.", marks)))
    return patients().assign(dose=dose)


FORMS = {
    "plain": lambda: text().encode(),
    "tabs": lambda: text(sep="\t").encode(),
    "bars": lambda: text(sep="|").encode(),
    "gzip": lambda: gzip.compress(text().encode()),
    "bzip2": lambda: bz2.compress(text().encode()),
    "xz": lambda: lzma.compress(text().encode()),
    "bom": lambda: text().encode("utf-8-sig"),
    "utf-16": lambda: text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda: text().encode("utf-16-be"),
    "windows-1252": lambda: text(lineterminator="\r\n").encode("cp1252"),
    "both encodings": lambda: text().encode().replace("ü".encode(), b"\xfc", 1),
    "old mac": lambda: text(lineterminator="\r").encode(),
    "decimal commas": lambda: text(sep=";", decimal=",").encode(),
    "thousands commas": lambda: text(grouped(",.")).encode(),
    "thousands points": lambda: text(grouped(".,"), sep=";").encode(),
    "thousands spaces": lambda: text(grouped("\u00a0,"), sep=";").encode(),
    "stated separator": lambda: ("sep=;\n" + text(sep=";")).encode(),
    "title": lambda: ("Extract, March 2024\n\n" + text()).encode(),
    "padded title": lambda: ("Extract,,,,,,\nBy,me,,,,,\n,,,,,,\n" + text()).encode(),
    "empty rows": lambda: (text().replace("\n", "\n\n  \n,,,,,,\n", 3) + ",,,\n").encode(),
    "padded cells": lambda: text(sep=";").replace(";", " ; ").encode(),
    "padded quotes": lambda: text(quoting=csv.QUOTE_ALL).replace('","', '", "').encode(),
    "header case": lambda: text(patients().rename(columns=str.title)).encode(),
    "index column": lambda: text(index=True).encode(),
    "row names": lambda: text(index=True, index_label=False).encode(),
    "trailing delimiter": lambda: text().replace("\n", ",\n").replace(",\n", "\n", 1).encode(),
    "line breaks in a cell": lambda: text(patients().assign(note='a "b"\n\nc,d')).encode(),
    "no last newline": lambda: text().rstrip().encode(),
}


@pytest.mark.parametrize("span_bytes", [2**20, 1000])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_table(tmp_path, monkeypatch, form, span_bytes):
    monkeypatch.setattr(delimited, "SPAN_BYTES", span_bytes)
    (tmp_path / "extract").write_bytes(FORMS[form]())
    found = table_of(tmp_path / "extract", COLUMNS, block_rows=30)
    assert_frame_equal(found, table_of(patients(), COLUMNS), check_exact=True)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "a.csv"
        path.write_text(content if isinstance(content, str) else text(content), encoding="utf-8")
        return path

    return save


def test_profiles_share_the_reader(tmp_path, saved):
    (tmp_path / "p.csv").write_bytes(FORMS["decimal commas"]())
    found = read_profiles(tmp_path / "p.csv", COLUMNS)
    assert_frame_equal(found, patients()[["id", *COLUMNS]], check_dtype=False)
    assert read_profiles(saved("hgb\n12,5\n9\n"), ["hgb"]).hgb.tolist() == [12.5, 9]
    assert read_profiles(saved("age,sex\n70,F"), ["sex"]).sex.tolist() == ["F"]


@pytest.mark.parametrize("word", ["", "NA", "NULL", ".", " n/a "])
def test_missing_cells(saved, word):
    table = patients().astype(object)
    table.loc[3, "dose"] = table.loc[4, "sex"] = table.loc[5, "status"] = word
    assert rows_of(saved(table), COLUMNS, missing="drop").n_dropped == 3


@pytest.mark.parametrize("column", ["dose", "few", "time"])
@pytest.mark.parametrize("form", ["csv", "objects", "text"])
def test_a_stray_word_is_never_a_silent_category(saved, column, form):
    table = patients().assign(few=np.arange(60) % 3).astype({column: object})
    table.loc[41, column] = "pending"
    source = {"csv": saved(table), "objects": table, "text": table.astype({column: "str"})}[form]
    with pytest.raises(
        DataError, match=rf"`{column}` is not a number in 1 row.* row 42\b"
    ) as raised:
        design_of(source, "dose + few", block_rows=25)
    assert "pending" in raised.value.private
    assert "pending" not in raised.value.public
    if column == "few":
        assert design_of(source, "C(few)").shape == (60, 3)


def test_numbers_with_units_are_never_silent_categories(saved):
    with pytest.raises(DataError, match="`dose` holds numbers with units"):
        design_of(saved(patients().assign(dose=lambda t: t.dose.map("{} mg".format))), "dose")


def test_numbers_with_two_readings_are_not_guessed(saved):
    with pytest.raises(DataError, match="thousands or decimals"):
        rows_of(saved('time,status\n"1,234",0\n"2,500",1\n'))
    with pytest.raises(DataError, match="thousands or decimals"):
        rows_of(saved("time;status\n1.234;0\n2.500;1\n"))
    assert table_of(saved("time;status;x\n1.234;0;0,5\n2.500;1;1\n")).time[0] == 1234
    assert table_of(saved("time;status;x\n1.234;0;0.5\n2.500;1;1\n")).time[0] == 1.234
    late = "time\tstatus\tx\n" + "1.234\t0\t1\n" * 300 + "2.500\t1\t0,5\n"
    assert table_of(saved(late), ["x"]).time[0] == 1234
    assert table_of(saved("time,status\n1.234,0\n2.500,1\n")).time[0] == 1.234


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d %H:%M",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y",
        "%d%b%Y",
        "%d-%b-%Y:%H:%M:%S",
        "%B %d, %Y",
        "%Y-%m-%dT%H:%M:%S.%fZ",
    ],
)
def test_date_spellings(saved, style):
    start = pd.to_datetime(["2020-01-02", "2020-03-04"])  # Only `end` shows which is the day.
    end = pd.to_datetime(["2020-01-12", "2021-11-30"])
    table = pd.DataFrame({"start": start.strftime(style), "end": end.strftime(style), "status": 0})
    assert table_of(saved(table), time="end", origin="start").time.tolist() == [10, 636]


def test_clocks_and_zones(saved):
    path = saved("a,b,status\n2020-01-01T00:00:00+05:30,2020-01-01 01:15 PM -0100,0\n")
    assert table_of(path, time="b", origin="a", unit="hours").time[0] == 19.75


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01/02/2020,03/04/2020", "day first or the month first"),
        ("01/13/2020,13/04/2020,0\n13/01/2020,14/04/2020", "`a` is not a date"),
        ("01/13/2020,13/04/2020", "different orders"),
        ("13/02/20,13/04/20", "four-digit year"),
        ("2020-01-01,2020-03-01,0\n2020-01-01,2020-02-30", "`b` is not a date.* row 2"),
        ("2020-01-01,2020-03-01T00:00Z,0\n2020-01-01,2020-03-01", "Only some dates"),
    ],
)
def test_doubtful_dates_are_refused(saved, rows, message):
    with pytest.raises(DataError, match=message):
        rows_of(saved(f"a,b,status\n{rows},0\n"), time="b", origin="a")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text()[:-25], r"Line 61 .* cells .*truncated.*a\.csv"),
        ('time,status,note\n1,0,"open\n2,1,x\n', "never closed"),
        ('time,status,note\n1,0,"open\n2,1,"too\n3,1,x\n', "never closed"),
        ("time,status\n", "no rows"),
        ("", "empty"),
        ("time,status,time\n1,0,2\n", "2 columns are named `time`"),
    ],
    ids=range(6),
)
def test_broken_files(saved, content, message):
    with pytest.raises(DataError, match=message):
        rows_of(saved(content))


def test_truncated_gzip_is_named(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(FORMS["gzip"]()[:-40])
    with pytest.raises(DataError, match=r"truncated.*a\.csv\.gz"):
        rows_of(tmp_path / "a.csv.gz")


def test_ids_keep_their_leading_zeros_and_all_their_digits(saved):
    for ids in (["007", "7"], [2**59, 2**59 + 1]):
        path = saved(pd.DataFrame({"id": ids, "time": 1, "status": 0}))
        assert rows_of(path, id="id").loaders[0]().id.tolist() == ids
