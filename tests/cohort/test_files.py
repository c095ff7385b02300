import functools
import gzip
import http.server
import os
import threading

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cohort.reading import patients, rows_of, table_of

import riskset
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import DataError, OptionError, RisksetWarning


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [("cp1251", ["Женский", "Мужской"]), ("cp932", ["女性", "男性"]), ("gbk", ["女", "男"])],
)
def test_code_pages(tmp_path, encoding, labels):
    path, table = tmp_path / "a.csv", patients().drop(columns="site").assign(sex=labels * 30)
    table.assign(**{labels[0]: 1}).to_csv(path, index=False, encoding=encoding)
    rows = rows_of(path, ["sex", labels[0]], encoding=encoding)
    assert (rows.levels["sex"], rows.notes) == (labels, [])
    for columns, options in ((["sex"], {}), (labels[:1], {}), ([], {"encoding": "utf-8"})):
        with pytest.raises(DataError, match="Give `encoding`"):
            rows_of(path, columns, **options)
    with pytest.warns(RisksetWarning, match="give `encoding`"):
        assert rows_of(path, ["age"]).n_rows == 60


@pytest.mark.parametrize("options", [{"encoding": "klingon"}, {"encoding": "cp037"}, {"sheet": 0}])
def test_bad_options(options):
    with pytest.raises(OptionError, match=f"`{next(iter(options))}`"):
        riskset.Cohort("a.csv", **options)


def test_sheets(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        patients(10).to_excel(book, sheet_name="Old")
        pd.DataFrame({"Variable": ["time"], "Meaning": ["days"]}).to_excel(book, sheet_name="Key")
        patients(30).to_excel(book, sheet_name="Data")
        book.book.active = 1
        book.sheets["Old"].sheet_state = "hidden"
    cohort = riskset.Cohort(path)
    with pytest.raises(DataError, match="name one with `sheet`"):
        select_rows(cohort, [])
    prints = set()
    for cohort.sheet, count in (("data", 30), (3, 30), ("Old", 10)):
        assert select_rows(cohort, []).n_rows == count
        prints.add(cohort.fingerprint())
    assert len(prints) == 3
    with pytest.raises(OptionError, match="'Old', 'Key', 'Data'"):
        rows_of(path, sheet="Date")
    with pd.ExcelWriter(path, "openpyxl", mode="a") as book:
        book.book.move_sheet("Key", 1)
    with pytest.warns(RisksetWarning, match="Only the sheet 'Data'"):
        assert rows_of(path).n_rows == 30


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    def save(*parts):
        table, path = pd.concat(parts).astype(object), tmp_path / f"a.{request.param}"
        (table.to_csv if request.param == "csv" else table.to_excel)(path, index=False)
        return path

    return save


def test_rows_of_totals_and_units_are_named(saved):
    table = patients()
    for last in ({"id": "Total", "time": 99, "status": 1}, table[["time", "status"]].sum()):
        with pytest.raises(DataError, match="row of totals"):
            rows_of(saved(table, pd.DataFrame([last])))
    units = pd.DataFrame([dict.fromkeys(table, "-") | {"time": "days", "age": "years"}])
    with pytest.raises(DataError, match=r"first in row 1\b.*row of units"):
        rows_of(saved(units, table))
    surgery = pd.DataFrame({"resection": ["Partial"] * 59 + ["Total"]}).join(table)
    assert rows_of(saved(surgery), ["resection"]).n_rows == 60


def dated():
    table = patients().assign(start=pd.Timestamp("2010-01-15"))
    return table.assign(end=table.start + pd.to_timedelta(table.pop("time"), "D"))


@pytest.mark.parametrize("block_rows", [None, 7])
@pytest.mark.parametrize(
    ("column", "value"), [("end", "2001-01-01"), ("id", 100), ("dose", None), ("status", None)]
)
def test_an_error_gives_the_first_row(column, value, block_rows):
    table = dated()
    table.loc[[33, 50], column] = value
    with pytest.raises(DataError, match=r"2 rows.* row 34 of the data"):
        rows_of(table, ["dose"], time="end", origin="start", id="id", block_rows=block_rows)


def test_serial_dates_get_one_message():
    with pytest.raises(DataError, match="serial dates") as raised:
        rows_of(patients().assign(start=40000), origin="start")
    assert len(raised.value.faults) == 1


@pytest.mark.parametrize(
    ("column", "date", "certain"),
    [
        ("end", "9999-12-31", True),
        ("start", "1753-01-01", True),
        ("end", "2099-12-31", False),
        ("end", "2222-02-02", False),
        ("start", "1900-01-01", False),
    ],
)
def test_a_placeholder_date_is_named(column, date, certain):
    table = dated().astype({"start": "M8[s]", "end": "M8[s]"})
    table.loc[[33, 50], column] = pd.Timestamp(date)
    expect = functools.partial(pytest.raises, DataError) if certain else pytest.warns
    with expect(match=rf"^`{column}`.*placeholder in 2 rows, first in row 34.*{date}\.$"):
        rows_of(table, time="end", origin="start", unit="years", block_rows=9)


@pytest.mark.filterwarnings("error")
def test_a_long_life_is_no_placeholder():
    assert not rows_of(
        dated().assign(start=pd.Timestamp("1912-05-06")), time="end", origin="start"
    ).notes


def test_only_the_live_files_of_a_delta_table_are_read(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    table = patients().assign(code=["01", "1", "NA"] * 20)
    deltalake.write_deltalake(path := tmp_path / "table", table, partition_by=["code"])
    cohort = riskset.Cohort(path)
    before = cohort.fingerprint()
    deltalake.DeltaTable(path).delete("age < 50")
    live = table[table.age >= 50]
    (tmp_path / "link").symlink_to(path)
    for source in (path, f"{path}/*/*.parquet", f"{path}/**/*.parquet", tmp_path / "link"):
        found = table_of(source, ["id", "code"]).sort_values("id")
        assert found[["id", "code"]].values.tolist() == live[["id", "code"]].values.tolist()
    assert rows_of(path / "code=1").n_rows == (live.code == "1").sum()
    assert cohort.fingerprint() != before
    (tmp_path / "link").unlink()
    for source in (tmp_path, f"{tmp_path}/*/*/*.parquet"):
        with pytest.raises(DataError, match="Delta"):
            rows_of(source)
    os.remove(deltalake.DeltaTable(path).file_uris()[0])  # noqa: PTH107
    with pytest.raises(DataError, match="log names is missing"):
        rows_of(path)


@pytest.mark.parametrize(
    ("kind", "log"),
    [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_other_table_formats_are_refused_from_any_folder(tmp_path, kind, log):
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    patients().to_parquet(tmp_path / "data", partition_cols=["sex"])
    for inside in ("", "data", "data/sex=F", "data/*/*.parquet", "*/*/*.parquet"):
        with pytest.raises(DataError, match=kind):
            rows_of(f"{tmp_path}/{inside}")


def test_a_damaged_page_is_found(tmp_path):
    table, path = patients(), tmp_path / "a.parquet"
    table.to_parquet(path, write_page_checksum=True, compression=None)
    content = bytearray(path.read_bytes())
    content[content.index(table.dose[5].tobytes()) + 5] ^= 1
    path.write_bytes(content)
    with pytest.raises(DataError, match=r"damaged.*a\.parquet"):
        rows_of(path, ["dose"])


def test_a_named_range_index_is_a_column(tmp_path):
    table = patients().drop(columns="id").set_axis(pd.RangeIndex(7, 127, 2, name="mrn"))
    pq.write_table(arrow := pa.Table.from_pandas(table), tmp_path / "a.parquet", row_group_size=25)
    for source in (arrow, tmp_path):
        assert table_of(source, ["mrn"], id="mrn", block_rows=6).mrn.tolist() == list(table.index)
        assert rows_of(source, filters=[("mrn", "<", 11)]).n_rows == 2


@pytest.mark.parametrize("dated", [True, False])
def test_a_changed_url_never_looks_unchanged(tmp_path, dated):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

        def send_header(self, name, value):
            if dated or name != "Last-Modified":
                super().send_header(name, value)

    def publish(time):  # Of one size, and within one second.
        (tmp_path / "a.csv").write_text(f"time,status\n{time},1\n1,0\n")
        os.utime(tmp_path / "a.csv", (1e9, 1e9))

    handler = functools.partial(Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            cohort = riskset.Cohort(f"http://127.0.0.1:{server.server_port}/a.csv")
            publish(5)
            before = cohort.fingerprint()
            assert (select_rows(cohort, []).max_time, cohort.fingerprint()) == (5, before)
            publish(6)
            assert select_rows(cohort, []).max_time == 6
            assert cohort.fingerprint() != before
        finally:
            server.shutdown()


@pytest.mark.parametrize("start", [b"", b"time,status\n1,0\n2,1\n"])
def test_an_endless_line_is_refused_without_reading_it(tmp_path, start):
    (tmp_path / "a.gz").write_bytes(gzip.compress(start) + gzip.compress(b"7" * 2**22) * 750)
    with pytest.raises(DataError, match="longer than 16 MB"):
        rows_of(tmp_path / "a.gz")


def test_other_limits(tmp_path):
    with pytest.raises(riskset.RisksetError, match="do not fit in memory"):
        riskset.simulate(10**11)
    (tmp_path / "a.csv").write_text(("a," * 100_000 + "b\n") * 2)
    with pytest.raises(DataError, match="over 100,000 columns"):
        rows_of(tmp_path / "a.csv")
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as book:
        patients().to_excel(book)
        book.sheets["Sheet1"]["XFD1048576"] = 1
    with pytest.raises(DataError, match="stray cell"):
        rows_of(tmp_path / "a.xlsx")
    with pytest.raises(OptionError, match="10,000 conditions"):
        riskset.Cohort("a.csv", filters=[("age", ">", 0)] * 10_001)
