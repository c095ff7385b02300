"""Figures keep their meaning under a paper's options, and under the user's own changes."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import riskset

YEARS = {"years": 365.25}


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def counts(ax):
    ax.figure.draw_without_rendering()
    return [[text.get_text() for text in row.get_xticklabels()] for row in ax.child_axes]


def test_counts_follow_the_ticks_and_a_new_legend_follows_the_curves(cohort, rotterdam):
    fit = riskset.aalen_johansen(cohort, by="size")
    ax = fit.plot(cause="recurrence", unit=YEARS, until=10, events=True, percent=True, test=True)
    ax.set_xticks([0, 1.5, 4, 9])
    ax.set_xlim(0, 5)
    groups = [rotterdam[rotterdam["size"] == size] for size in ("<=20", "20-50", ">50")]
    days = np.array([0, 1.5, 4]) * 365.25
    expected = [[(own.time >= day).sum() for day in days] for own in groups]
    expected += [
        [((own.time <= day) & (own.status == "recurrence")).sum() for day in days] for own in groups
    ]
    assert counts(ax) == [[f"{count:,}" for count in row] for row in expected]
    assert [text.get_text() for text in ax.get_xticklabels()][:3] == ["0", "1.5", "4"]
    assert [text.get_text() for text in ax.legend().get_texts()] == ["<=20", "20-50", ">50"]
    colours = [handle.get_color() for handle in ax.legend(["a", "b", "c"]).legend_handles]
    assert colours == [line.get_color() for line in ax.lines]
    risk = fit.predict({"size": "<=20"}, [3652.5]).cif.sel(cause="recurrence").item()
    assert_allclose(ax.lines[0].get_xydata()[-1], [10, risk])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (years)", "Cumulative incidence (%)")
    p = fit.dataset.gray_p.sel(cause="recurrence").item()
    assert f"Gray's test: p = {p:.2f}" in [text.get_text() for text in ax.texts]


def test_a_dataset_has_counts_only_at_its_own_times(cohort):
    ax = riskset.plot(riskset.aalen_johansen(cohort).predict(times=[0, 1000]), ticks=[0, 500])
    assert counts(ax) == [["2,982", ""]]


def test_a_contrast_keeps_its_reference_when_the_levels_are_reordered(cohort):
    averages = riskset.fine_gray(cohort, "size", "death").standardize([2000], by="size")
    ax = riskset.plot(averages, "risk_difference")
    assert "against 20-50" in ax.get_title("left")
    found = {line.get_label(): line.get_ydata()[0] for line in ax.lines[:2]}
    assert found == averages.risk_difference[1:, 0, 0].to_series().to_dict()


def test_a_spline_is_the_ratio_of_two_hazards(cohort):
    fit = riskset.cause_specific_cox(cohort, "ns(age, df=3) + nodes")
    ax = fit.plot("spline", cause="death", reference=60, between=(40, 80), labels={"age": "Age"})
    hazard = fit.predict({"age": [40, 80, 60], "nodes": 1}, [900]).cumhaz.sel(cause="death")[:, 0]
    assert_allclose(ax.lines[0].get_ydata()[[0, -1]], hazard[:2] / hazard[2])
    assert ax.get_xlabel() == "Age"
    with pytest.raises(riskset.RisksetError, match="interacts"):
        riskset.fine_gray(cohort, "ns(age, df=2) * hormon", "death").plot("spline")


def test_the_attrition_diagram(tmp_path, request):
    data = request.config.rootpath / "data" / "nafld"
    source = {"people": data / "people.parquet", "events": data / "events.parquet"}
    rules = {"index": {"codes": ["diabetes"]}, "outcomes": {"death": {"column": "death"}}}
    built = riskset.build_cohort(source, tmp_path / "built", history=365, **rules)
    texts = [text.get_text() for text in riskset.plot(built, "attrition").texts]
    assert texts[:3] == [
        "People in the source\nn = 17,549",
        "With an index event\nn = 2,975",
        "Excluded: 14,574",
    ]
