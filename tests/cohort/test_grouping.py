import json

import numpy as np
import pandas as pd
import pytest
from cohort.reading import patients, rows_of

from riskset.pipelines.cohort.grouping import Grouping, column_list
from riskset.pipelines.cohort.profiles import read_profiles
from riskset.pipelines.errors import DataError, OptionError


def codes(table, columns, **options):
    rows = rows_of(table, columns, **options)
    saved = json.dumps(Grouping.fit(columns, rows).to_json())
    grouping = Grouping.from_json(json.loads(saved))
    found = rows.collect(lambda chunk: grouping.codes(chunk.columns, chunk.time.size))
    return grouping, np.concatenate(found)


@pytest.mark.parametrize("columns", [["sex"], ["age"], ["site", "age", "sex"]])
def test_groups_are_the_sorted_combinations(columns):
    table = patients()
    grouping, found = codes(table, columns, block_rows=13)
    assert found.tolist() == table.groupby(columns).ngroup().tolist()
    assert grouping.codes(table, 60).tolist() == found.tolist()
    assert grouping.table.iloc[found].to_numpy().tolist() == table[columns].to_numpy().tolist()
    assert grouping.labels[found[0]] == ", ".join(f"{c}={table[c][0]}" for c in columns)


def test_no_columns_make_one_group():
    grouping, found = codes(patients(), [])
    assert (grouping.size, grouping.labels, set(found)) == (1, ["all"], {0})


@pytest.mark.parametrize("text", [False, True])
def test_a_hundred_thousand_pairs(text):
    pair = np.random.default_rng(0).permutation(200_000) // 2
    labels = pd.Series(pair).map("pair {:06}".format) if text else pair
    grouping, found = codes(pd.DataFrame({"time": 1, "status": 0, "pair": labels}), ["pair"])
    assert grouping.size == 100_000
    assert (found == pair).all()


def test_unseen_groups_are_named():
    table = patients().query("sex == 'F' or site == 'Zürich'")
    grouping, _ = codes(table, ["sex", "site"])
    with pytest.raises(DataError, match=r"`site` has a value .*'Oslo'"):
        grouping.codes(pd.DataFrame({"sex": ["F"], "site": ["Oslo"]}), 1)
    with pytest.raises(DataError, match=r"combination of `sex`, `site`.*'M', 'Besançon'"):
        grouping.codes(pd.DataFrame({"sex": ["M"], "site": ["Besançon"]}), 1)
    with pytest.raises(DataError, match="no column `site`"):
        grouping.codes(pd.DataFrame({"sex": ["F"]}), 1)


def test_numbers_that_float64_would_merge_are_refused():
    with pytest.raises(DataError, match="too long"):
        codes(patients().assign(pair=lambda t: t.id + 2**60), ["pair"])


def test_column_list():
    assert [column_list("by", v) for v in (None, "a", ("a", "b"))] == [[], ["a"], ["a", "b"]]
    with pytest.raises(OptionError, match="`by`"):
        column_list("by", 3)


def test_forms_of_profiles():
    expected = {"age": [70, 80], "sex": ["F", "F"]}
    for profiles in (
        {"age": [70, 80], "sex": "F"},
        [{"age": 70, "sex": "F"}, {"sex": "F", "age": 80, "name": "private"}],
        pd.DataFrame({"SEX": "F", "Age": [70, 80]}, index=[5, 3]),
    ):
        assert read_profiles(profiles, ["age", "sex"]).to_dict("list") == expected
    assert read_profiles(None, []).shape == read_profiles({}, []).shape == (1, 0)
    for profiles, message in [
        (None, "no column `age`"),
        ([{"age": 70}, {}], "`age` is missing from the profiles, first in row 2"),
        ({"age": []}, "no rows"),
        ({"age": [1], "sex": ["F", "M"]}, "one length"),
        ([70], "dict"),
    ]:
        with pytest.raises((DataError, OptionError), match=message):
            read_profiles(profiles, ["age"])
