import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import riskset
from riskset.pipelines.cohort.narrow import narrowed
from riskset.pipelines.cohort.selection import select_rows

COLUMNS = ["flag", "small", "signed", "large", "whole", "real", "word"]


def table(n=900):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "time": rng.integers(1, 400, n),
            "status": rng.integers(3, size=n),
            "flag": rng.random(n) < 0.3,
            "small": rng.integers(250, 256, n).astype(np.uint8),
            "signed": rng.integers(-128, 128, n).astype(np.int8),
            "large": rng.integers(2**40, 2**41, n),
            "whole": np.sort(rng.integers(-300, 300, n)) * 1.0,
            "real": np.append(np.ones(n - 1), 0.5),
            "word": np.sort(rng.choice(["a", "b", "c"], n)),
        }
    )


@pytest.mark.parametrize("block_rows", [None, 70])
def test_a_file_is_read_once_and_comes_back_exactly(tmp_path, block_rows):
    expected = table()
    (folder := tmp_path / "rows").mkdir()
    pq.write_table(pa.Table.from_pandas(expected), folder / "a.parquet", row_group_size=301)
    rows = select_rows(riskset.Cohort(folder, block_rows=block_rows), COLUMNS)
    shutil.rmtree(folder)
    found = pd.concat(rows.collect(lambda p: pd.DataFrame({**p.columns, "time": p.time})))
    for name in ["time", *COLUMNS]:
        assert_array_equal(found[name], expected[name])
    assert rows.tallies.keys() == {"flag", "small", "signed", "whole"}
    for name, tally in rows.tallies.items():
        assert_array_equal(tally, np.unique(expected[name] * 1.0, return_counts=True))
    rows.release()
    with pytest.raises(riskset.RisksetError):
        rows.collect(len)


@given(st.lists(st.one_of(st.integers(-(2**63), 2**63 - 1), st.integers(-9, 9)), min_size=1))
def test_narrowing_integers_loses_nothing(values):
    found = narrowed(np.array(values))
    assert (found is not None) == (
        max(values) - min(values) < 2**16 and max(map(abs, values)) < 2**52
    )
    assert found is None or found.widened().tolist() == values


@given(st.lists(st.one_of(st.floats(), st.integers(-9, 9).map(float)), min_size=1))
def test_narrowing_floats_loses_nothing(values):
    column = np.array([1.0] * 40 + values)
    found = narrowed(column)
    assert found is None or (found.widened() == column).all()


@pytest.mark.parametrize("formula", ["bs(whole, df=5)", "cr(whole, df=4) + poly(signed, 2)"])
def test_knots_from_a_tally_are_those_from_the_rows(formula):
    whole = table().assign(copies=lambda t: 1 + t.index % 3)
    shifted = whole.assign(whole=whole.whole + 0.5, signed=whole.signed + 0.5)
    first, second = (
        riskset.fine_gray(
            riskset.Cohort(each, weight="copies", weight_type="frequency"), formula, 1
        )
        for each in (whole, shifted)
    )
    np.testing.assert_allclose(first.dataset.coef, second.dataset.coef, atol=1e-8)


def test_the_number_of_distinct_times_is_about_right():
    untied = riskset.simulate(200_000, terms=1)
    repeated = untied.assign(time=np.ceil(untied.time * 3000) / 365.25)
    assert select_rows(riskset.Cohort(untied), []).distinct_times == pytest.approx(
        200_000, rel=0.25
    )
    assert select_rows(riskset.Cohort(repeated), []).distinct_times < 12_000
