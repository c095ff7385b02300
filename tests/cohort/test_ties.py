import numpy as np
import pandas as pd
import pytest
from cohort.reading import visits
from hypothesis import given
from hypothesis import strategies as st

import riskset
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.cohort.ties import slack, tied
from riskset.pipelines.errors import DataError

DAYS = np.arange(30_000.0)


@pytest.mark.parametrize("unit", [1, 7, 10, 12, 24, 100, 30.4375, 365, 365.25])
def test_calendar_times_are_restored_exactly(unit):
    exact = (DAYS / unit)[DAYS / unit < 1000]
    born = np.random.default_rng(0).uniform(0, 2020, exact.size)
    for times in (exact, born + exact - born, exact * (1 + 1e-11), np.nextafter(exact, -1)[1:]):
        np.testing.assert_array_equal(tied(times), exact[-times.size :])


@given(st.lists(st.floats(1e-9, 1e15), min_size=1))
def test_rounding_is_small_keeps_the_order_and_is_done_once(values):
    times = np.sort(values)
    rounded = tied(times)
    assert (np.abs(rounded - times) <= slack(times)).all()
    assert (np.diff(rounded) >= 0).all()
    np.testing.assert_array_equal(tied(rounded), rounded)


def test_distinct_times_stay_distinct():
    for times in ([1e-30, 1.00001e-30], [1.7e12, 1.7e12 + 1], [1.7e9, 1.7e9 + 0.01], [1, 1 + 1e-8]):
        assert np.diff(tied(np.array(times))) > 0
    assert tied(np.array([0.1 + 0.2 - 0.3, 0.3 - 0.2 - 0.1])).tolist() == [0, 0]


def tied_rows(source, **options):
    rows = select_rows(riskset.Cohort(source, **options), [], start_stop=True, ties=True)
    return rows.loaders[0]()


def test_the_rule_can_be_switched_off():
    table = visits()
    assert tied_rows(table, tie_times=False).time.tolist() == table.time.tolist()
    assert tied_rows(table).time.tolist() == (table.days / 365.25).tolist()


def test_the_joints_of_start_stop_rows_meet():
    # The ends of the last joint lie on either side of a step of the rounding.
    stops = [0.1 + 0.2, 0.7 - 0.4, np.pi + 1e-14, 1.2345678905 + 1e-14]
    starts = [0.3, 0.3, np.pi, 1.2345678905 - 1e-14]
    table = pd.DataFrame({"entry": [0] * 4 + starts, "time": stops + [9] * 4, "status": 0})
    options = {"source": table.assign(id=[1, 2, 3, 4] * 2), "entry": "entry", "id": "id"}
    rows = tied_rows(**options)
    assert rows.entry[4:7].tolist() == rows.time[:3].tolist()
    with pytest.raises(DataError, match="overlapping intervals in 3 rows"):
        tied_rows(**options, tie_times=False)


def test_an_interval_of_rounding_error_is_named():
    table = pd.DataFrame({"entry": [0, 0.3], "time": [1, 0.1 + 0.2], "status": 0})
    with pytest.raises(DataError, match=r"not before.*tie_times.*row 2"):
        tied_rows(table, entry="entry")
