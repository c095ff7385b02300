import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from cohort.reading import patients, rows_of, table_of

import riskset
from riskset.pipelines.cohort import subjects
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import DataError, OptionError


@pytest.mark.parametrize("dtype", ["int8", "float32", "Int64", "str", "object", "category"])
def test_status_of_any_type_gives_the_same_causes(dtype):
    table = patients()
    rows = rows_of(table.astype({"status": dtype}), censored="0")
    assert rows.causes == [1, 2]
    assert all(type(cause) is int for cause in rows.causes)
    assert rows.status_counts == table.status.value_counts().to_dict()
    assert rows.cause_index("2") == rows.cause_index(2.0) == 2
    assert table_of(table.astype({"status": dtype})).cause.tolist() == table.status.tolist()


def test_boolean_status():
    table = patients().assign(status=lambda t: t.status > 0)
    rows = rows_of(table, censored=False)
    assert rows.events == [table.status.sum()]
    assert rows.cause_index(True) == rows.cause_index(1) == rows.cause_index("TRUE") == 1


def test_codes_in_another_case_are_one_code():
    table = pd.DataFrame(
        {"time": 1.0, "status": ["Censored", "death", "death", "DEATH ", "relapse"]}
    )
    rows = rows_of(table, censored="censored")
    assert rows.status_counts == {"Censored": 1, "death": 3, "relapse": 1}
    assert rows.cause_index("Relapse") == 2
    assert "several ways" in rows.notes[0]


def test_unknown_cause_lists_the_codes():
    with pytest.raises(OptionError, match="codes found are 0, 1, 2"):
        rows_of(patients()).cause_index(3)
    with pytest.raises(OptionError, match="not one of censoring"):
        rows_of(patients()).cause_index(0)


@pytest.mark.parametrize(
    ("codes", "censored"),
    [(["alive", "death"], 0), (["censored", "death"], "censord"), ([0, 1], "censored")],
)
def test_unused_censoring_code_beside_one_that_looks_meant(codes, censored):
    with pytest.raises(DataError, match="looks meant") as raised:
        rows_of(pd.DataFrame({"time": 1.0, "status": codes}), censored=censored)
    assert all(repr(code) in raised.value.private for code in codes)
    assert "death" not in raised.value.public


def test_nobody_and_everybody_censored():
    table = patients()
    assert "every code" in rows_of(table[table.status > 0]).notes[0]
    assert rows_of(table, censored=[]).causes == [0, 1, 2]
    assert rows_of(table, censored=[0, 2, 9]).causes == [1]
    assert rows_of(table.assign(status=0)).causes == []
    with pytest.warns(riskset.RisksetWarning, match="every code"):
        rows_of(table.assign(status=table.sex))


def test_stray_word_among_status_codes():
    table = patients().astype({"status": "str"})
    table.loc[7, "status"] = "unknown"
    with pytest.raises(DataError, match=r"`status` is not a number in 1 row, first in row 8\b"):
        rows_of(table)
    assert rows_of(table, censored=[0, "unknown"]).causes == ["1", "2"]


def test_empty_cohort_is_refused():
    with pytest.raises(DataError, match="no rows"):
        rows_of(patients().head(0), ["sex"])
    with pytest.raises(DataError, match="No row meets"):
        rows_of(patients(), ["sex"], filters=[("age", ">", 200)])


def test_all_faults_are_reported_together():
    table = patients().assign(entry=0.0, w=1.0)
    table.loc[[1, 2], "time"] = -1
    table.loc[3, "time"] = np.inf
    table.loc[4, "time"] = np.nan
    table.loc[[5, 6, 7], "dose"] = np.nan
    table.loc[8, "sex"] = None
    table.loc[9, "entry"] = table.time[9]
    table.loc[10, "w"], table.loc[11, "w"] = -1, 0.5
    options = {"entry": "entry", "weight": "w", "weight_type": "frequency", "block_rows": 7}
    with pytest.raises(DataError) as raised:
        rows_of(table, ["dose", "sex", "agee"], **options)
    faults = pickle.loads(pickle.dumps(raised.value)).faults
    assert [fault.public.split(".")[0] for fault in faults] == [
        "There is no column `agee` in the cohort",
        "`time` is missing in 1 row",
        "`dose` is missing in 3 rows",
        "`sex` is missing in 1 row",
        "`time` is infinite in 1 row",
        "`time` is negative in 2 rows",
        "`w` is negative in 1 row",
        "`entry` is not before `time` in 3 rows",
        "`w` is not a whole number in 1 row, as frequency weights must be",
    ]
    assert "Did you mean 'age'?" in str(raised.value)


def test_missing_drops_rows_only_for_columns_in_use(mgus2):
    cohort = riskset.Cohort(mgus2, censored="censored", missing="drop")
    assert select_rows(cohort, ["age"]).n_dropped == 0
    rows = select_rows(cohort, ["hgb", "creat"])
    assert rows.n_dropped == len(mgus2) - len(mgus2.dropna(subset=["hgb", "creat"]))
    assert "`hgb` 13, `creat` 30" in rows.notes[0]
    assert select_rows(cohort, ["hgb"], nullable=["hgb"]).n_rows == len(mgus2)


def test_weights():
    table = patients().assign(w=np.arange(60) % 3)
    table.loc[0, "dose"] = np.nan  # In a row of zero weight, so no fault.
    rows = rows_of(table, ["dose"], weight="w", weight_type="frequency")
    repeated = table.loc[table.index.repeat(table.w)]
    assert (rows.n_rows, rows.n, rows.n_dropped) == (40, len(repeated), 0)
    assert rows.status_counts == rows_of(repeated).status_counts
    assert rows_of(table, weight="w").n == 40
    assert table_of(table, weight="w").place.tolist() == table.index[table.w > 0].tolist()


def dated():
    start = pd.to_datetime(["2020-02-27", "2021-03-20", "2019-12-31"])
    end = start + pd.to_timedelta([3, 14, 0], "D")
    return pd.DataFrame({"start": start, "end": end, "status": [0, 1, 2]})


@pytest.mark.parametrize(
    "convert",
    [
        lambda c: c,
        lambda c: c.dt.date,
        lambda c: c.dt.as_unit("s"),
        lambda c: c.dt.strftime("%Y-%m-%d"),
        lambda c: c.dt.tz_localize("UTC").dt.tz_convert({"start": "Asia/Tokyo"}.get(c.name, "CET")),
    ],
)
def test_dates_give_follow_up_in_the_unit(convert):
    table = dated().assign(start=lambda t: convert(t.start), end=lambda t: convert(t.end))
    assert table_of(table, time="end", origin="start").time.tolist() == [3, 14, 0]
    assert table_of(table, time="end", origin="start", unit="weeks").time[1] == 2


def test_durations_and_other_dated_columns():
    table = dated().assign(time=lambda t: t.end - t.start, close=pd.Timestamp("2021-04-03"))
    assert table_of(table, unit="years").time.tolist() == [3 / 365.25, 14 / 365.25, 0]
    assert table_of(table, ["close"], time="end", origin="start").close[1] == 14


def test_faults_of_dates():
    with pytest.raises(DataError, match="`start` is before the index date `end` in 2 rows"):
        rows_of(dated(), time="start", origin="end")
    with pytest.raises(DataError, match="`end` holds dates"):
        rows_of(dated(), time="end")
    with pytest.raises(DataError, match="time zone"):
        rows_of(
            dated().assign(end=lambda t: t.end.dt.tz_localize("UTC")), time="end", origin="start"
        )
    with pytest.raises(DataError, match="`origin` is for a `time` of dates"):
        rows_of(dated().assign(time=44000), origin="start")
    with pytest.raises(DataError, match=r"^`start` is missing in 1 row[^\n]*$"):
        rows_of(dated().assign(start=lambda t: t.start[1:]), time="end", origin="start")


@pytest.mark.parametrize("ids", [[7, 8, 7, 9], ["a", "b", "a", "c"], [7.0, 8.5, 7.0, 9.0]])
def test_repeated_ids(ids, monkeypatch):
    monkeypatch.setattr(subjects, "_ROWS_PER_PART", 2)
    table = pd.DataFrame({"id": ids, "entry": [0, 0, 5, 0], "time": [5, 3, 9, 4], "status": 0})
    cohort = riskset.Cohort(table, id="id", entry="entry", block_rows=1)
    assert select_rows(cohort, [], start_stop=True).start_stop
    with pytest.raises(DataError, match="does not take start-stop"):
        select_rows(cohort, [])
    with pytest.raises(DataError, match="`id` repeats in 1 row"):
        rows_of(table, id="id", block_rows=2)
    table.loc[2, "entry"] = 4
    with pytest.raises(DataError, match="overlapping intervals in 1 row"):
        select_rows(cohort, [], start_stop=True)
    assert not rows_of(table.tail(3), id="id").start_stop


def test_long_ids_stay_apart():
    table = pd.DataFrame({"id": 2**60 + np.array([2, 0, 1]), "time": 1.0, "status": 0})
    chunk = select_rows(riskset.Cohort(table, id="id"), [], cluster="id").loaders[0]()
    assert chunk.id.tolist() == table.id.tolist()
    assert len(set(chunk.subject)) == len(set(chunk.cluster)) == 3


def test_split_is_keyed_by_the_subject():
    table = patients(2000)

    def ids(cohort):
        return set(np.concatenate(select_rows(cohort, []).collect(lambda chunk: chunk.id)))

    kept, held_out = riskset.Cohort(table, id="id").split(0.3, seed=4)
    assert ids(kept) | ids(held_out) == set(table.id)
    assert len(ids(held_out)) == 2000 - len(ids(kept)) == pytest.approx(600, abs=70)
    shuffled = riskset.Cohort(table.sample(frac=1, random_state=0), id="id", block_rows=300)
    assert ids(shuffled.split(0.3, seed=4)[1]) == ids(held_out)
    assert ids(shuffled.split(0.3, seed=5)[1]) != ids(held_out)
    assert len(ids(kept.split(0.3, seed=4)[1])) == pytest.approx(420, abs=70)
    assert kept.fingerprint() != held_out.fingerprint()


@pytest.mark.parametrize("column", ["dose", "sex"])
def test_a_changed_table_is_read_afresh_and_old_rows_stay_as_they_were(column):
    table = patients()
    cohort = riskset.Cohort(table)
    before, fingerprint = select_rows(cohort, [column]), cohort.fingerprint()
    assert select_rows(cohort, [column]).token == before.token is not None
    assert cohort.fingerprint() == riskset.Cohort(patients()).fingerprint()
    old, new = table[column][1], {"dose": -5.0, "sex": "X"}[column]
    table.loc[1, column] = new
    after = select_rows(cohort, [column])
    assert after.token != before.token
    assert after.loaders[0]().columns[column][1] == new
    assert before.loaders[0]().columns[column][1] == old
    assert cohort.fingerprint() != fingerprint
    cohort.censored = [0, 2]
    assert select_rows(cohort, [column]).causes == [1]


def test_chunks_are_views_and_pickle_only_their_own_rows():
    table = patients(20_000)
    rows = rows_of(table, ["dose", "site"], block_rows=500)
    assert np.shares_memory(rows.loaders[3]().columns["dose"], table.dose.to_numpy())
    sent = pickle.dumps(rows.loaders[3])
    assert len(sent) < 60 * 500
    assert (
        list(pickle.loads(pickle.dumps(pickle.loads(sent)))().columns["site"])
        == table.site[1500:2000].tolist()
    )


@pytest.mark.parametrize(
    "options",
    [
        {"unit": "day"},
        {"missing": "omit"},
        {"weight_type": "case"},
        {"block_rows": 0},
        {"time": None},
        {"id": 3},
        {"censored": None},
        {"filters": "age > 3"},
        {"filters": [("age", "~", 3)]},
        {"filters": [("age", "in", 3)]},
    ],
)
def test_bad_options(options):
    with pytest.raises(OptionError, match=f"`{next(iter(options))}`"):
        riskset.Cohort(patients(), **options)


def test_description_shows_no_values():
    cohort = riskset.Cohort(patients(), id="id")
    assert (
        repr(cohort) == "Cohort(<pandas table>, time='time', status='status', id='id', censored=0)"
    )
    cohort.cache["blocks"] = 1
    assert pickle.loads(pickle.dumps(cohort)).cache == {}


def test_a_cohort_is_freed_at_once_with_its_blocks():
    cohort = riskset.Cohort(riskset.simulate(300, terms=1))
    riskset.fine_gray(cohort, "x1", 1)
    blocks = weakref.ref(cohort.cache["blocks"][1][0])
    gc.disable()
    try:
        del cohort
        assert blocks() is None
    finally:
        gc.enable()
