"""One table gives one result, in whatever form it is saved."""

import csv

import numpy as np
import pandas as pd
import pytest
from cohort.reading import patients
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import riskset
from riskset.pipelines.readers.labels import canonical, unpunctuated

AWKWARD = [
    *("0389", "389", "007", "1", "2", "1.0", "1.10", "1.1", "1e5", "-3", "1,5", "1,234", "inf"),
    *("NA", "N/A", "null", "NaN", "None", ".", "TRUE", "no", "Total", "2020-01-02", "50%"),
    *("a,b", "a;b", "a|b", 'say "x"', "a/b", "k=v", "%41", "_x", "# 1", "Zürich", "男性", "Ж"),
]
LABELS = st.lists(
    st.sampled_from(AWKWARD) | st.text("01 .,;-'\"/=%aÉß", min_size=1, max_size=4).map(str.strip),
    min_size=2,
    max_size=3,
    unique_by=unpunctuated,
).filter(all)


def saved_forms(table, folder):
    import pyreadstat

    table.to_csv(folder / "a.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    with pd.ExcelWriter(folder / "a.xlsx", engine="openpyxl") as book:
        table.to_excel(book, index=False)
        for row in book.sheets["Sheet1"]:
            for cell in row:
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # Or the writer takes =1 for a formula.
    pyreadstat.write_dta(table, str(folder / "a.dta"))
    table.to_parquet(folder / "a.parquet", row_group_size=25)
    table.to_parquet(folder / "by-group", partition_cols=["group"])
    table.to_parquet(folder / "by-status", partition_cols=["status"])
    return sorted(folder.iterdir())


def results(source, censored, group):
    cohort = riskset.Cohort(source, censored=censored, id="id")
    others = riskset.Cohort(source, censored=censored, filters=[("group", "!=", group)])
    return [
        riskset.aalen_johansen(cohort, by="group").summary(times=[100, 200]),
        riskset.cause_specific_cox(cohort, "C(group) + dose").summary(),
        riskset.cause_specific_cox(others, "dose", strata="group").summary(),
    ]


@pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")
@settings(max_examples=10, phases=[Phase.explicit, Phase.generate])
@given(groups=LABELS, codes=LABELS.filter(lambda c: len(set(map(canonical, c))) == len(c)))
@example(groups=["0389", "389", "NA"], codes=["00", "01", "1.10"])
@example(groups=["2020-01-02", "NA"], codes=["no", "NA"])
def test_every_form_gives_the_result_of_the_table(tmp_path_factory, groups, codes):
    pytest.importorskip("pyreadstat")
    numbers = [code for code in codes if not isinstance(canonical(code), str)]
    assume(len(numbers) in (0, len(codes)))  # A word among numbered causes is refused.
    table = patients(90)[["id", "time", "dose"]]
    table["group"] = np.resize(groups, 90)
    table["status"] = np.random.default_rng(0).choice(codes, 90)
    expected = results(table, codes[0], groups[0])
    assert list(expected[0].index.unique("group")) == [f"group={g}" for g in sorted(groups)]
    for path in saved_forms(table, tmp_path_factory.mktemp("forms")):
        for found, right in zip(results(path, codes[0], groups[0]), expected, strict=True):
            assert_frame_equal(found, right, rtol=1e-7, obj=path.name)
