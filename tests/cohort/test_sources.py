import functools
import http.server
import threading
import traceback
from decimal import Decimal

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cohort.reading import design_of, patients, rows_of, table_of
from pandas.testing import assert_frame_equal

import riskset
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers.files import redacted

COLUMNS = ["age", "dose", "site", "sex"]


def assert_reads_as(source, table, **options):
    assert_frame_equal(table_of(source, COLUMNS, **options), table_of(table, COLUMNS))


def write_parts(folder, *tables):
    for i, table in enumerate(tables):
        table = table if isinstance(table, pa.Table) else pa.table(table.reset_index(drop=True))
        pq.write_table(table, folder / f"part-{i}.parquet")
    return folder


def test_arrow_polars_and_other_pandas_types():
    polars = pytest.importorskip("polars")
    table = patients()
    frame = polars.from_pandas(table)
    for source in (
        pa.concat_tables([pa.table(table[:25]), pa.table(table[25:])]),
        frame,
        frame.with_columns(polars.col("site").cast(polars.Categorical)).lazy(),
        table.convert_dtypes(),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype(object),
        table.set_index("sex"),
        table.rename(columns=str.upper),
    ):
        assert_reads_as(source, table, block_rows=16)


def test_dask_tables():
    import dask.dataframe as dd

    table = patients()
    assert_reads_as(dd.from_pandas(table, npartitions=4), table, id="id")
    shuffled = dd.from_pandas(table[::-1].reset_index(drop=True), npartitions=6).set_index("id")
    assert_reads_as(shuffled, table, id="id")
    assert rows_of(shuffled).token is None


def test_on_a_cluster_the_workers_read(on_cluster, tmp_path):
    import dask.dataframe as dd

    def frame(chunk):
        return pd.DataFrame(dict(chunk.columns))

    table = patients()
    write_parts(tmp_path, table[:20], table[20:])
    lazy = dd.read_parquet(tmp_path)
    for source in (tmp_path, lazy, lazy.persist(), table[::-1]):
        rows = rows_of(source, ["id", "sex"], id="id", block_rows=20)
        found = pd.concat(rows.collect(frame)).sort_values("id")
        assert found.sex.tolist() == table.sex.tolist()


def test_hive_folder_with_its_clutter(tmp_path):
    table = patients().sort_values(["site", "sex"], ignore_index=True)
    table.to_parquet(tmp_path, partition_cols=["site", "sex"])
    for i, path in enumerate(sorted(tmp_path.rglob("*.parquet"))):
        path.rename(path.with_name(f"00000{i}_0"))
        (path.parent / f".00000{i}_0.crc").write_bytes(b"crc")
    (tmp_path / "_SUCCESS").write_text("done")
    (tmp_path / "empty.parquet").touch()
    table.head(0)[["id"]].to_parquet(tmp_path / "no-rows.parquet")
    assert_reads_as(tmp_path, table)
    assert_reads_as(f"{tmp_path}/site=*/*", table)


def test_files_of_different_types_are_unified(tmp_path):
    table = patients()
    table.loc[40:, ["sex", "dose"]] = None
    first = pa.table(table[:20].astype({"age": "int32", "site": "category"}))
    cents = pa.array([Decimal(f"{dose:.2f}") for dose in table.dose[:20]], pa.decimal128(9, 2))
    first = first.set_column(first.column_names.index("dose"), "dose", cents)
    second = table[20:40].iloc[:, ::-1].astype({"age": float, "status": float})
    second["site"] = pd.Categorical(second.site, ["Zürich", "Oslo", "Besançon", "Leeds, UK"])
    third = table[40:].assign(sex=np.nan, dose=None).rename(columns={"age": "AGE"})
    write_parts(tmp_path, first, second, third)
    for block_rows in (None, 20):
        assert_reads_as(tmp_path, table[:40], missing="drop", block_rows=block_rows)
    assert rows_of(tmp_path, ["site"]).levels["site"] == ["Besançon", "Leeds, UK", "Zürich"]


def test_levels_are_global_and_a_declared_order_wins(tmp_path):
    table = patients().sort_values("site", ignore_index=True)
    write_parts(tmp_path, table[:10], table[10:])
    assert_frame_equal(design_of(tmp_path, "site", block_rows=10), design_of(table, "site"))
    table["site"] = pd.Categorical(table.site, ["Zürich", "Oslo", "Leeds, UK", "Besançon"])
    table["age"] = (table.age // 30).astype("category")
    for source in (table, write_parts(tmp_path, table[:10], table[10:])):
        rows = rows_of(source, ["site", "age"])
        assert rows.levels == {"site": ["Zürich", "Leeds, UK", "Besançon"], "age": [1, 2]}
        assert "'Oslo'" in rows.notes[0]


def test_a_faulty_file_is_named(tmp_path):
    table = patients()
    write_parts(tmp_path, table[:20], table[20:].drop(columns="dose").astype({"age": "str"}))
    assert rows_of(tmp_path, ["sex"]).n_rows == 60
    with pytest.raises(DataError, match=r"`dose` is missing from a file.*part-1\.parquet"):
        rows_of(tmp_path, ["dose"])
    with pytest.raises(DataError, match=r"`age` holds numbers in one file and text.*part-1"):
        rows_of(tmp_path, ["age"])
    path = tmp_path / "part-0.parquet"
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(DataError, match=r"truncated.*part-0\.parquet"):
        rows_of(tmp_path)
    with pytest.raises(DataError, match="no file or folder"):
        rows_of(tmp_path / "elsewhere")


def test_links_are_followed_and_a_broken_one_is_an_error(tmp_path):
    table, real, linked = patients(), tmp_path / "real", tmp_path / "linked"
    (real / "b").mkdir(parents=True)
    linked.mkdir()
    (linked / "a").symlink_to(write_parts(real, table[:20]) / "part-0.parquet")
    (linked / "b").symlink_to(write_parts(real / "b", table[20:]))
    assert_reads_as(linked, table)
    (linked / "c").symlink_to(tmp_path / "gone")
    with pytest.raises(DataError, match="broken link"):
        rows_of(linked)


def test_large_files_are_cut_and_small_ones_joined(tmp_path):
    table = patients(120)
    for group_rows, expected in ((10, [30] * 4), (120, [30] * 4), (60, [60] * 2)):
        table.to_parquet(tmp_path / "one.parquet", row_group_size=group_rows)
        assert rows_of(tmp_path, block_rows=30).partition_rows == expected
        assert_reads_as(tmp_path, table, block_rows=30)
    (tmp_path / "one.parquet").unlink()
    write_parts(tmp_path, *(table[i : i + 10] for i in range(0, 120, 10)))
    assert rows_of(tmp_path).partition_rows == [120]
    assert_reads_as(tmp_path, table)


@pytest.mark.parametrize(
    ("filters", "query"),
    [
        ([("id", ">=", 130), ("id", "<", 150)], "130 <= id < 150"),
        ([["sex", "==", "M"], ["age", ">", "50"]], "sex == 'M' and age > 50"),
        ([[("id", "in", [101, 159])], [("sex", "!=", "M")]], "id in [101, 159] or sex != 'M'"),
        ([("seen", "<=", "2020-01-15")], "id <= 114"),
        ([("site", "not in", ["Zürich"]), ("dose", "!=", 0)], "site != 'Zürich' and id != 100"),
    ],
)
def test_filters_mean_the_same_for_every_source(tmp_path, filters, query):
    table = patients().assign(seen=pd.date_range("2020-01-01", periods=60))
    table.loc[0, "dose"] = np.nan
    table.to_parquet(tmp_path / "one.parquet", row_group_size=10)
    table.to_parquet(tmp_path / "hive", partition_cols=["sex", "id"])
    table.to_csv(tmp_path / "one.csv")
    for source in (table, *tmp_path.iterdir()):
        found = table_of(source, ["id"], filters=filters)
        assert sorted(found.id) == table.query(query).id.tolist()
    assert table_of(tmp_path / "one.parquet", filters=filters).place.tolist() == list(
        table.query(query).index
    )


def test_filters_skip_row_groups_and_folders(tmp_path):
    table = patients().sort_values("sex")
    table.to_parquet(tmp_path, partition_cols=["sex"], row_group_size=5)
    assert 0 not in rows_of(tmp_path, filters=[("sex", "==", "M")], block_rows=5).partition_rows
    patients().to_parquet(tmp_path / "one.parquet", row_group_size=5)
    rows = rows_of(tmp_path / "one.parquet", filters=[("id", "<", 107)], block_rows=5)
    assert rows.partition_rows == [5, 2]


def test_a_replaced_file_stops_a_run_and_is_read_afresh_by_the_next(tmp_path):
    cohort = riskset.Cohort(write_parts(tmp_path, patients()))
    rows, fingerprint = select_rows(cohort, ["age"]), cohort.fingerprint()
    assert select_rows(cohort, ["age"]).token == rows.token
    write_parts(tmp_path, patients(50))
    with pytest.raises(DataError, match=r"replaced.*part-0"):
        rows.loaders[0]()
    again = select_rows(cohort, ["age"])
    assert (again.n_rows, again.token != rows.token) == (50, True)
    assert cohort.fingerprint() != fingerprint


def test_a_folder_in_another_file_system():
    table = patients()
    table[:20].to_parquet("memory://cohort/part-2.parquet")
    table[20:].to_parquet("memory://cohort/part-10.parquet")
    assert_reads_as("memory://cohort", table)
    fsspec.filesystem("memory").rm("/cohort", recursive=True)


def test_a_url_is_read_and_its_credentials_never_shown(tmp_path):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    table = patients()
    write_parts(tmp_path, table)
    (tmp_path / "cut.parquet").write_bytes(b"PAR1 and no more")
    handler = functools.partial(Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        secret = "hunter" + "2"
        url = f"http://me:{secret}@127.0.0.1:{server.server_port}/{{}}.parquet?key={secret}"
        try:
            assert_reads_as(url.format("part-0"), table)
            for name in ("cut", "absent"):
                with pytest.raises(DataError, match=rf"{name}\.parquet") as raised:
                    rows_of(url.format(name))
                assert secret not in "".join(traceback.format_exception(raised.value))
        finally:
            server.shutdown()
    assert secret not in repr(riskset.Cohort(url))


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://key:se/cret@bucket/a?b/*.parquet", "s3://bucket/a?b/*.parquet"),
        ("https://token@host/a.csv?sig=x/y&z=1", "https://host/a.csv"),
        ("data/me@work/a.csv", "data/me@work/a.csv"),
    ],
)
def test_redaction(url, shown):
    assert redacted(url) == shown


def test_excel(tmp_path):
    pytest.importorskip("python_calamine")
    table = patients().assign(start=pd.Timestamp("2020-01-01"))
    table["end"] = table.start + pd.to_timedelta(table.time, "D")
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as book:
        table.to_excel(book, startrow=2, index=False)
        book.sheets["Sheet1"]["A1"] = "Extract of March"
    assert_reads_as(tmp_path / "a.xlsx", table, time="end", origin="start", id="id")


@pytest.mark.parametrize(("suffix", "writer"), [("dta", "dta"), ("sav", "sav"), ("xpt", "xport")])
def test_stata_spss_and_sas(tmp_path, suffix, writer):
    pyreadstat = pytest.importorskip("pyreadstat")
    table, path = patients(), tmp_path / f"a.{suffix}"
    write = getattr(pyreadstat, f"write_{writer}")
    write(table, str(path))
    assert_reads_as(path, table)
    if suffix != "xpt":
        coded = table.assign(sex=(table.sex == "F") + 1)
        write(coded, str(path), variable_value_labels={"sex": {1: "M", 2: "F"}})
        assert_reads_as(path, table)
        assert rows_of(path, ["sex"]).levels["sex"] == ["M", "F"]


def test_other_sources_are_refused():
    with pytest.raises(OptionError, match="not list"):
        riskset.Cohort([1, 2])
    with pytest.raises(DataError, match="2 columns are named `age`"):
        rows_of(patients().rename(columns={"dose": "age"}), ["age"])
