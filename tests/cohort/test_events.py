"""Outcomes in several columns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort, RisksetError

ROTTERDAM = {"recurrence": ["rtime", "recur"], "death": ["dtime", "death"]}


def curves(cohort):
    return riskset.aalen_johansen(cohort).dataset


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([None, 7]))
def test_they_equal_an_outcome_made_row_by_row(seed, dated, block_rows):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.integers(1, 7, (60, 4)), columns=["last", "a", "b", "c"], dtype=float)
    table = table.assign(a=table.a.mask(rng.random(60) < 0.4), c=table.c.mask(rng.random(60) < 0.4))
    table["had_b"] = rng.choice(["Yes", "no"], 60)
    rows = []
    for row in table.itertuples():
        time = np.nanmin([row.last, row.a, row.b, row.c])
        first = [
            ("a", row.a == time),
            ("b", row.b == time and row.had_b == "Yes"),
            ("c", row.c == time),
        ]
        rows.append((time, next((name for name, met in first if met), "censored")))
    expected = curves(Cohort(pd.DataFrame(rows, columns=["time", "status"]), censored="censored"))
    options = {"time": "last", "block_rows": block_rows}
    if dated:
        table["index"] = pd.Timestamp("2010-01-01") + pd.to_timedelta(np.arange(60), "D")
        for name in "last", "a", "b", "c":
            table[name] = table["index"] + pd.to_timedelta(table[name], "D")
        options["origin"] = "index"
    found = curves(Cohort(table, events={"a": "a", "b": ["b", "had_b"], "c": "c"}, **options))
    assert found.status_count.equals(expected.status_count)
    assert_allclose(found.curve_cif, expected.curve_cif)


def test_rotterdam_agrees_with_crr_and_counts_what_it_leaves_out():
    # cmprsk 2.2.11: crr(pmin(rtime, dtime), first event, cbind(age, grade, nodes))
    cohort = Cohort(Path(__file__).parents[2] / "data" / "rotterdam.csv", events=ROTTERDAM)
    fit = riskset.fine_gray(cohort, "age + grade + nodes", "recurrence")
    assert_allclose(
        fit.dataset.coef[0], [-0.0096215401902, 0.422315281764, 0.0864058284229], rtol=1e-6
    )
    notes = " ".join(fit.notes)
    assert "in 2 rows" in notes and "death 1,075" in notes and "death 43" in notes
    assert not {"dtime", "death"} & set(riskset.fine_gray(cohort, ".", "death").dataset.term.values)
    with pytest.raises(RisksetError, match="is the outcome"):
        riskset.fine_gray(cohort, "age + dtime", "recurrence")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"recur": [1, 2, 2]}, {}, "`recur` is neither 0 nor 1 in 2 rows"),
        ({"dtime": [4, -1, 6]}, {}, "`dtime` is negative in 1 row"),
        ({"rtime": [1, np.nan, 3]}, {}, "`rtime` is missing in 1 row"),
        ({}, {"events": {"r": ["recur", "rtime"]}}, "the time comes first"),
        ({}, {"events": {"r": "rtime"}}, "end of follow-up"),
        ({}, {"events": {"censored": "rtime"}}, "need names"),
        ({}, {"events": ["rtime"]}, "mapping"),
        ({}, {"status": "recur"}, "leave out `status`"),
    ],
)
def test_faults(change, options, message):
    table = pd.DataFrame({"rtime": [1, 2, 3], "recur": [1, 0, 0], "dtime": [4, 2, 6], "death": 1})
    with pytest.raises(RisksetError, match=message):
        curves(Cohort(table.assign(**change), **{"events": ROTTERDAM} | options))
