import json

import numpy as np
import pytest
import xarray as xr

from riskset.pipelines.results.store import changes as module
from riskset.pipelines.results.store.changes import changes


def group(terms, coef, times, cif, ages=(60, 70)):
    return xr.Dataset(
        {
            "coef": (("cause", "term"), [coef]),
            "coef_se": (("cause", "term"), [[0.5] * len(terms)]),
            "cif": (("profile", "cause", "time"), np.array(cif)[:, None]),
        },
        {"cause": [1], "term": terms, "time": times, "age": ("profile", list(ages))},
        {"model": "fine_gray", "n_rows": 10},
    )


BEFORE = group(["a", "b"], [1.0, 2.0], [1.0, 2.0], [[0.1, 0.25], [0.1, np.nan]])


def test_terms_and_times_are_matched_by_label():
    moved = changes(BEFORE, group(["c", "a"], [5.0, 2.0], [2.0, 3.0], [[0.75, 1], [0.25, 1]]))
    json.dumps(moved, allow_nan=False)
    shifts = {each["term"]: each["shift_se"] for each in moved["coefficients"]}
    assert shifts == {"a": 2.0, "b": None, "c": None}
    assert moved["risks"] == [
        {"cause": "1", "time": 2.0, "before": 0.25, "after": 0.5, "largest_shift": 0.5}
    ]


@pytest.mark.parametrize(("ages", "most"), [((60, 80), 100), ((60, 70), 1)])
def test_other_or_very_many_profiles_are_compared_by_their_mean_alone(ages, most, monkeypatch):
    monkeypatch.setattr(module, "_MOST_PROFILES", most)
    [risk] = changes(BEFORE, group(["a"], [1.0], [2.0], [[0.75], [0.25]], ages))["risks"]
    assert (risk["before"], risk["after"], risk["largest_shift"]) == (0.25, 0.5, None)
