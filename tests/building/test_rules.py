"""The builder against a slow one, and the same people in every form."""

import numpy as np
import pandas as pd
import pytest
from building.records import CODES, as_meds, as_omop, dates, draw_records, pairs_of, read, walked
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import riskset

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")

VALUES = ["any", "count", "last", "mean", "min", "max", "days_since"]
OUTCOMES = {"stroke": {"codes": ["I63"]}, "mi": {"codes": ["I21"]}, "death": {"column": "death"}}
windows = st.tuples(st.integers(-30, -4), st.integers(-3, 0)).map(list)


@st.composite
def rules(draw):
    covariates = {how: {"codes": ["LDL"], "value": how, "window": draw(windows)} for how in VALUES}
    return {
        "index": {"codes": ["E11*"]},
        "outcomes": dict(draw(st.permutations(list(OUTCOMES.items())))),
        "history": draw(st.integers(0, 4)),
        "washout": draw(st.none() | st.integers(0, 6)),
        "follow_up": draw(st.none() | st.integers(1, 12)),
        "end": draw(st.none() | st.integers(25, 40)),
        "covariates": covariates | {"ever": {"codes": ["K50", "Z*"]}},
        "codes": {"window": draw(windows), "min_patients": draw(st.integers(1, 6))},
    }


def assert_same(out, expected, pairs):
    expected = expected.sort_values("id", ignore_index=True)
    assert_frame_equal(read(out)[expected.columns], expected, check_dtype=False)
    assert pairs_of(pd.read_parquet(out / "_codes")) == pairs_of(pairs)


@given(st.integers(0, 10**6), rules(), st.integers(1, 4))
def test_the_builder_agrees_with_a_walk_through_each_person(tmp_path_factory, seed, rules, tables):
    people, events = draw_records(120, seed)
    out = tmp_path_factory.mktemp("built")
    source = {"people": people, "events": [events[i::tables] for i in range(tables)]}
    cohort = riskset.build_cohort(source, out, **rules)
    expected, pairs = walked(people, events, **rules)
    assert_same(out, expected, pairs)
    attrition = cohort.attrition
    assert (attrition.people.iloc[0], attrition.people.iloc[-1]) == (120, len(expected))
    assert attrition.excluded.sum() == 120 - len(expected)


@settings(max_examples=10)
@given(st.integers(0, 10**6), rules())
def test_records_after_the_index_change_no_covariate(tmp_path_factory, seed, rules):
    people, events = draw_records(120, seed)
    first, second = (tmp_path_factory.mktemp("built") for _ in range(2))
    riskset.build_cohort({"people": people, "events": events}, first, **rules)
    before, rng = read(first), np.random.default_rng(seed)
    later = before.sample(600, replace=True, random_state=seed)
    added = {
        "subject_id": later["id"],
        "time": later.index_date + rng.integers(1, 4, 600),
        "code": rng.choice([*CODES, "NEW"], 600),
        "numeric_value": 99.0,
    }
    riskset.build_cohort(
        {"people": people, "events": [events, pd.DataFrame(added)]}, second, **rules
    )
    after = read(second)
    assert (after.time <= before.time).all() and (after.time < before.time).any()
    assert_frame_equal(*(each.drop(columns=["time", "status"]) for each in (before, after)))
    assert pairs_of(pd.read_parquet(first / "_codes")) == pairs_of(
        pd.read_parquet(second / "_codes")
    )


@settings(max_examples=5)
@given(st.integers(0, 10**6), rules())
def test_plain_tables_omop_and_meds_give_one_cohort(tmp_path_factory, seed, rules):
    folder, (people, events) = tmp_path_factory.mktemp("forms"), draw_records(150, seed)
    period = people.set_index("subject_id").loc[events.subject_id]
    events = events[events.time.between(period.start.values, period.end.values)]
    rules["end"] = None
    expected, pairs = walked(people, events, **rules)

    dated = people.assign(**{name: dates(people[name]) for name in ("start", "end", "death")})
    renamed = events.assign(time=dates(events.time)).rename(columns={"time": "eventdate"})
    source = {"people": dated, "events": renamed}
    riskset.build_cohort(source, folder / "plain", columns={"eventdate": "time"}, **rules)
    assert_same(folder / "plain", expected, pairs)

    rules["outcomes"] = rules["outcomes"] | {"death": "death"}
    meds = as_meds(people, events, folder / "meds")
    riskset.build_cohort(meds, folder / "from-meds", **rules | {"end": "last_event"})
    codes = pd.read_parquet(folder / "from-meds" / "_codes")
    assert pairs_of(codes[codes.code.isin(list(CODES))]) == pairs_of(pairs)
    assert_frame_equal(read(folder / "from-meds").drop(columns="age"), read(folder / "plain"))

    omop = as_omop(people, events, folder / "omop")
    rules["index"] = {"codes": [10], "descendants": True}
    rules["outcomes"] |= {"stroke": {"codes": [21]}}
    riskset.build_cohort(omop, folder / "from-omop", **rules)
    assert_same(folder / "from-omop", expected, pairs.assign(code=pairs.code.map(CODES)))
    found = read(folder / "from-omop")
    assert set(found.sex) == {"female"}
    born = pd.Timestamp("1950-03-15")
    assert np.allclose(found.age, (found.index_date - born).dt.days / 365.25)


def test_workers_build_the_same_files(tmp_path, cluster):
    people, events = draw_records(300_000, 0)
    people["site"] = pd.Categorical.from_codes(people.start % 3, ["south", "north", "east"])
    source = {"people": people, "events": events}
    rules = {"index": {"codes": ["E11*"]}, "outcomes": OUTCOMES, "codes": {"window": [-9, 0]}}
    rules |= {"covariates": {"ldl": {"codes": ["LDL"], "value": "mean"}}}
    rules |= {"filters": [("site", "!=", "east")]}
    with Client(cluster):
        riskset.build_cohort(source, tmp_path / "workers", **rules)
    cohort = riskset.build_cohort(source, tmp_path / "threads", **rules)
    files = sorted(
        each.relative_to(tmp_path / "threads") for each in (tmp_path / "threads").rglob("part*")
    )
    assert len(files) == 6
    for name in files:
        assert (tmp_path / "threads" / name).read_bytes() == (
            tmp_path / "workers" / name
        ).read_bytes()
    assert list(riskset.fine_gray(cohort, "site", "mi").dataset.term) == ["site[T.north]"]
