"""The baseline table, against pandas on the whole table."""

import numpy as np
import pandas as pd
import pytest
from dense import draw_table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

COLUMNS = ["x", "z", "site"]


def with_gaps(table):
    return table.assign(
        x=table.x.mask(table.index % 7 == 0), site=table.site.mask(table.index % 9 == 0)
    )


def reverse_kaplan_meier(time, censored):
    left = 1.0
    for at in np.unique(time):
        left *= 1 - np.sum(censored & (time == at)) / np.sum(time >= at)
        if left < 0.5 + 1e-9:
            return at if left < 0.5 - 1e-9 else None
    return np.nan


@settings(max_examples=12)
@given(
    st.integers(0, 10**6), st.sampled_from([0, 5]), st.sampled_from([None, 7, 30]), st.booleans()
)
def test_every_figure(seed, ties, size, late):
    table = with_gaps(draw_table(90, seed, ties))
    cohort = Cohort(table, block_rows=size, entry="entry" if late else None)
    data = riskset.describe(cohort, COLUMNS, by="stratum").dataset
    for g, own in enumerate([table, *(rows for _, rows in table.groupby("stratum"))]):
        found, span = data.isel(group=g), own.time - late * own.entry
        x = found.sel(column="x")
        assert_allclose(
            [x.column_mean, x.column_sd, x.column_q1, x.column_median, x.column_q3],
            [own.x.mean(), own.x.std(), *own.x.quantile([0.25, 0.5, 0.75])],
        )
        assert list(found.column_missing) == list(own[COLUMNS].isna().sum())
        levels = [(own[c] == v).sum() for c in ("z", "site") for v in np.unique(table[c].dropna())]
        assert list(found.level_patients) == levels
        assert list(found.event_patients) == [(own.status == k).sum() for k in (1, 2)]
        assert_allclose([found.patients, found.person_time], [len(own), span.sum()])
        if (median := reverse_kaplan_meier(span.values, own.status.values == 0)) is not None:
            assert_allclose(found.median_follow_up, median)


def test_standardised_differences():
    table = draw_table(300, 1)
    found = riskset.describe(Cohort(table), COLUMNS, by="stratum").dataset.standardized_difference
    a, b = (rows for _, rows in table.groupby("stratum"))
    p, q = (rows.site.value_counts(normalize=True).sort_index().values[1:] for rows in (a, b))
    spread = (np.diag(p) - np.outer(p, p) + np.diag(q) - np.outer(q, q)) / 2
    expected = [
        abs(a.x.mean() - b.x.mean()) / np.sqrt((a.x.var() + b.x.var()) / 2),
        abs(a.z.mean() - b.z.mean()) / np.sqrt((a.z.var(ddof=0) + b.z.var(ddof=0)) / 2),
        np.sqrt((p - q) @ np.linalg.solve(spread, p - q)),
    ]
    assert_allclose(found, expected)


def test_weights_are_repeated_rows():
    table = with_gaps(draw_table(120, 2, ties=6))
    repeated = riskset.describe(
        Cohort(table.loc[table.index.repeat(table.copies)]), COLUMNS, "stratum"
    )
    counted = riskset.describe(
        Cohort(table, weight="copies", weight_type="frequency"), COLUMNS, "stratum"
    )
    assert repr(counted.table()) == repr(repeated.table())
    sampled = riskset.describe(Cohort(table, weight="copies"), COLUMNS, "stratum").dataset
    for name in "level_weight", "column_mean", "person_time", "median_follow_up":
        assert_allclose(sampled[name], repeated.dataset[name], err_msg=name)
    assert sampled.patients[0] == 120
    known = table.dropna(subset="x")
    median = np.quantile(known.x, 0.5, weights=known.copies, method="inverted_cdf")
    assert_allclose(sampled.column_median[0, 0], median, atol=0.02)


def test_the_table_and_a_saved_one(cohort, tmp_path):
    fit = riskset.describe(cohort, ["age", "meno", "size"], by="hormon")
    frame = fit.table(
        {"hormon": {"no": "None", "yes": "Tamoxifen"}}, unit={"years": 365.25}
    ).to_frame()
    assert list(frame) == [
        "Overall, N = 2,982",
        "hormon: None, N = 2,643",
        "hormon: Tamoxifen, N = 339",
        "SMD",
    ]
    assert list(frame.index[:6]) == [
        "Age (years)",
        "meno",
        "Size (mm)",
        "  <=20",
        "  20-50",
        "  >50",
    ]
    assert list(frame.iloc[0]) == ["54 (45–65)", "53 (44–64)", "62 (57–69)", "0.73"]
    assert frame.iloc[1, 2] == "298 (87.9)"
    assert frame.loc["  Median (years)"].iloc[0] == "9.1"
    assert fit.table(means=True).rows[0].cells[1] == "55.1 (13.0)"
    fit.save(tmp_path / "fit")
    assert repr(riskset.load_fit(tmp_path / "fit")) == repr(fit)


def test_a_cluster_gives_the_same(on_cluster):
    table = with_gaps(draw_table(400, 3))
    data = riskset.describe(Cohort(table, block_rows=70), COLUMNS, by="stratum").dataset
    assert_allclose(data.column_median[1:, 0], table.groupby("stratum").x.median())
    assert_allclose(data.person_time[1:], table.groupby("stratum").time.sum())


def test_an_imputed_cohort_keeps_its_gaps_and_an_empty_column_is_missing():
    table = with_gaps(draw_table(100, 4)).assign(never=np.nan)
    imputed = riskset.impute(Cohort(table), ["x", "z"], imputations=2)
    assert list(riskset.describe(imputed, ["x", "never"]).dataset.column_missing[0]) == [15, 100]
    assert "Missing" in repr(riskset.describe(Cohort(table), ["never"]))


def test_a_file_gives_its_own_labels(tmp_path):
    table = draw_table(60, 5)[["time", "status", "x"]]
    table.to_stata(
        tmp_path / "a.dta", write_index=False, variable_labels={"x": "Urea", "time": "Weeks"}
    )
    cohort = Cohort(tmp_path / "a.dta")
    assert riskset.describe(cohort, "x").table().rows[0].cells[0] == "Urea"
    assert riskset.aalen_johansen(cohort).plot().get_xlabel() == "Weeks"


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("name", {"id": "name"}, "names patients"),
        ("name", {}, "over 200 levels"),
        ("y", {}, "no column"),
    ],
)
def test_refusals(columns, options, message):
    table = draw_table(300, 6).assign(name=pd.Series(range(300)).map("p{}".format))
    with pytest.raises(riskset.RisksetError, match=message):
        riskset.describe(Cohort(table, **options), columns)
