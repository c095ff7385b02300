"""Untidy records and wrong rules get a count or a clear error, and never show an id."""

import numpy as np
import pandas as pd
import pytest
from building.records import as_meds, as_omop, dates, draw_records, read
from pandas.testing import assert_frame_equal

import riskset
from riskset import RisksetError, RisksetWarning

RULES = {
    "index": {"codes": ["E11*"]},
    "outcomes": {"stroke": {"codes": ["I63"]}, "death": {"column": "death"}},
}
OMOP = RULES | {"outcomes": {"stroke": {"codes": ["I63"]}, "death": "death"}}


@pytest.fixture
def records():
    return draw_records(200, 1)


@pytest.fixture
def build(records, tmp_path):
    def run(people=records[0], events=records[1], **rules):
        source = {"people": people, "events": events}
        return riskset.build_cohort(source, tmp_path / "out", **RULES | rules)

    return run


def notes(cohort):
    return " ".join(riskset.aalen_johansen(cohort).notes)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"index": {"codes": ["e11*"]}}, "`index` matches no record"),
        ({"index": {"codes": "E11"}}, "neither a list nor a file"),
        ({"index": {"code": ["E11"]}}, "Did you mean 'codes'"),
        ({"index": {"codes": [250.1]}}, "in quotes"),
        ({"index": {"codes": ["E*1"]}}, "only at the end"),
        ({"index": {"cohort": 1}}, "plain sources do not have"),
        ({"outcomes": {"death": "death"}}, "column"),
        ({"outcomes": {"censored": {"codes": ["I63"]}}}, "need names"),
        ({"covariates": {"x": {"codes": ["LDL"], "window": [-5, 1]}}}, "reaches past the index"),
        ({"covariates": {"x": {"codes": ["LDL"], "window": [0, -5]}}}, "a first and a last day"),
        ({"covariates": {"time": {"codes": ["LDL"]}}}, "another name"),
        ({"codes": {"window": [0, 30]}}, "reaches past the index"),
        ({"codes": {"min_patients": 10_000}}, "The commonest has"),
        ({"history": 10_000}, "Nobody is left"),
        ({"end": "2020-01-01"}, "all dates or all day numbers"),
        ({"end": "01/02/2020"}, "must be a date"),
        ({"filters": [("time", ">", 30)]}, "after the index"),
        ({"filters": [("age", ">", 30)]}, "no column `age`"),
        ({"washot": 3}, "Did you mean 'washout'"),
        ({"missing": "skip"}, "`missing` must be"),
    ],
)
def test_wrong_rules(build, rules, message, tmp_path):
    with pytest.raises(RisksetError, match=message):
        build(**rules)
    assert not list(tmp_path.iterdir())


def test_faults_of_the_tables(build, records):
    people, events = (each.assign(subject_id=each.subject_id + 987_654_000) for each in records)
    cases = {
        "numbers in the table of people, and text": (people, events.astype({"subject_id": str})),
        "repeats in 2 rows": (pd.concat([people, people[:2]]), events),
        "all dates or all day numbers": (people, events.assign(time=dates(events.time))),
        "no column `code`": (people, events.drop(columns="code")),
        "would have twice": (people.assign(status=1), events),
        "give `end`": (people.assign(end=people.end.mask(people.index % 2 == 0)), events),
        "id is missing in 1 rows": (people.assign(subject_id=people.subject_id.shift()), events),
    }
    for message, tables in cases.items():
        with pytest.raises(RisksetError, match=message) as caught:
            build(*tables)
        assert "98765" not in str(caught.value)


def test_impossible_dates_and_stray_events_are_counted(build, records, tmp_path):
    build()
    kept = read(tmp_path / "out")["id"][:3].tolist()
    people, events = records
    people = people.assign(**{name: dates(people[name]) for name in ("start", "end", "death")})
    people.loc[people.subject_id == kept[0], "end"] = pd.Timestamp("1990-01-01")
    odd = {
        "subject_id": [*kept[1:], 10**6, None],
        "time": pd.to_datetime([None, "1900-01-01", "2001-01-05", "2001-01-05"]),
        "code": "I63",
    }
    with pytest.warns(RisksetWarning, match="Left out 3 people with impossible dates"):
        cohort = build(people, [events.assign(time=dates(events.time)), pd.DataFrame(odd)])
    assert cohort.attrition.excluded["With no impossible dates"] == 3
    assert not read(tmp_path / "out")["id"].isin(kept).any()
    assert "Ignored 2 of the chosen events" in notes(cohort)


def test_an_open_end_of_observation_is_the_study_s_end(build, records, tmp_path):
    people, events = records
    build(people.assign(end=people.end.where(people.death > 0, 50)), end=30)
    expected = read(tmp_path / "out").drop(columns="index_date")
    people = people.assign(start=dates(people.start), death=dates(people.death))
    people["end"] = (
        dates(people.end).astype("M8[s]").where(records[0].death > 0, np.datetime64("9999-12-31"))
    )
    build(people, events.assign(time=dates(events.time)), end="2001-01-31")
    assert_frame_equal(read(tmp_path / "out").drop(columns="index_date"), expected)


def test_text_files_keep_the_zeros_of_ids_and_codes(build, records, tmp_path):
    build()
    expected = read(tmp_path / "out")
    for name, table in zip(("people", "events"), records, strict=True):
        table = table.assign(subject_id=(table.subject_id + 200).map("{:06}".format))
        table.replace({"I63": "0434", "I21": "434"}).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "stroke.csv").write_text("code,term\n0434,stroke\nNA,unused\n")
    outcomes = RULES["outcomes"] | {"stroke": {"codes": tmp_path / "stroke.csv"}}
    cohort = build(tmp_path / "people.csv", tmp_path / "events.csv", outcomes=outcomes)
    found = read(tmp_path / "out")
    assert found["id"].tolist() == (expected["id"] + 200).map("{:06}".format).tolist()
    assert_frame_equal(found.drop(columns="id"), expected.drop(columns="id"))
    assert "No record has 1 of the codes of `outcomes.stroke`: 'NA'" in notes(cohort)


def test_a_build_is_reused_until_its_input_changes(build, records, tmp_path):
    def stamps():
        return {each: each.stat().st_mtime_ns for each in (tmp_path / "out").rglob("*")}

    build()
    first = stamps()
    assert build(missing="drop").missing == "drop" and stamps() == first
    assert build(events=records[1][:-300]).attrition.people.iloc[-1] == len(read(tmp_path / "out"))
    assert stamps() != first
    (tmp_path / "out" / "thesis.txt").write_text("mine")
    with pytest.raises(RisksetError, match="no build wrote"):
        build()
    assert (tmp_path / "out" / "thesis.txt").exists()


def test_a_cohort_that_another_build_replaced_is_refused(build, records):
    first = build()
    fit = riskset.aalen_johansen(first)
    build()
    assert riskset.aalen_johansen(first).dataset.equals(fit.dataset)
    build(events=records[1][:-300])
    with pytest.raises(RisksetError, match="no longer holds this cohort"):
        riskset.aalen_johansen(first)


def test_nothing_from_after_the_index_is_a_column(build, records):
    cohort = build(records[0].assign(age=np.arange(200)), covariates={"k": {"codes": ["K50"]}})
    assert list(riskset.fine_gray(cohort, ".", "stroke").dataset.term) == ["age", "k"]


def test_follow_up_stays_in_the_period_that_holds_the_index(tmp_path):
    people = pd.DataFrame({"subject_id": [1, 2, 3, 4], "start": 0, "end": 10, "death": np.nan})
    people.loc[3, "death"] = 8
    rows = [(1, 5, "E11.1"), (1, 25, "I63"), (2, 15, "E11.1"), (2, 22, "E11.9"), (2, 28, "I63")]
    rows += [(3, 5, "E11.1"), (3, 14, "I63"), (4, 2, "E11.1")]
    events = pd.DataFrame(rows, columns=["subject_id", "time", "code"]).assign(numeric_value=1)
    folder = as_omop(people, events, tmp_path / "omop")
    with (folder / "observation_period.csv").open("a") as file:
        file.write("1,2001-01-21,2001-01-31\n2,2001-01-21,2001-01-31\n3,2001-01-09,2001-01-20\n")
        file.write("99,2001-01-01,2001-01-31\n")
    (folder / "drug_exposure.csv").write_text("column0,column1\nPERSON_ID,DRUG_CONCEPT_ID\n")
    with pytest.warns(RisksetWarning, match="1 people died and were censored"):
        rules = RULES | {"outcomes": {"stroke": {"codes": [21]}}}
        cohort = riskset.build_cohort(folder, tmp_path / "out", **rules)
    found = read(tmp_path / "out")
    assert found.time.tolist() == [5, 6, 9, 6]
    assert found.status.tolist() == ["censored", "stroke", "stroke", "censored"]
    with pytest.warns(RisksetWarning):
        told = notes(riskset.build_cohort(folder, cohort.source, **rules))
    for text in "Merged 1 observation", "Ignored 1 observation", "1 people had `stroke` only after":
        assert text in told


def test_omop_cohorts_choose_events(records, tmp_path):
    folder, (_, events) = as_omop(*records, tmp_path / "omop"), records
    own = events[events.code.str.startswith("E11")]
    entries = {"subject_id": own.subject_id, "cohort_start_date": dates(own.time)}
    pd.DataFrame(entries).assign(cohort_definition_id=7).to_parquet(folder / "cohort.parquet")
    riskset.build_cohort(folder, tmp_path / "a", **OMOP)
    riskset.build_cohort(folder, tmp_path / "b", **OMOP | {"index": {"cohort": 7}})
    assert_frame_equal(read(tmp_path / "a"), read(tmp_path / "b"))
    with pytest.raises(RisksetError, match="either concept ids"):
        riskset.build_cohort(folder, tmp_path / "c", **OMOP | {"index": {"codes": [11, "E11.9"]}})


def test_meds_needs_an_end_and_has_static_codes(records, tmp_path):
    folder = as_meds(*records, tmp_path / "meds")
    with pytest.raises(RisksetError, match="choose `end`"):
        riskset.build_cohort(folder, tmp_path / "out", **OMOP)
    female = {"female": {"codes": ["SEX//F"]}}
    riskset.build_cohort(folder, tmp_path / "out", **OMOP, end="2001-06-30", covariates=female)
    found = read(tmp_path / "out")
    censored = found[found.status == "censored"]
    assert found.female.all() and found.age.between(49, 50).all()
    assert set(censored.index_date + pd.to_timedelta(censored.time, "D")) == {
        pd.Timestamp("2001-06-30")
    }


def test_another_spelling_of_a_listed_code_is_pointed_out(build, records):
    events = records[1].copy()
    events.loc[events.index[events.code == "I63"][:4], "code"] = "i6.3"
    with pytest.warns(RisksetWarning, match="4 events were not chosen"):
        build(events=events)
