"""What is drawn is read back from the axes, and compared with the numbers that it should show."""

import io
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.cbook import is_math_text

import riskset
from riskset.pipelines.display.style import plain
from riskset.pipelines.errors import OptionError

PROFILES = [{"age": 60, "sex": "F"}, {"age": 80, "sex": "F"}]

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def cohort():
    source = Path(__file__).parents[2] / "data" / "mgus2"
    return riskset.Cohort(source, censored="censored", id="id", missing="drop")


@pytest.fixture(scope="module")
def cox(cohort):
    return riskset.cause_specific_cox(cohort, "age + sex", proportionality_test=True)


def key(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def title(ax):
    return ax.get_title("left").replace("\n", " ")


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="svg")


def test_curves_step_at_the_events_and_count_those_at_risk(cohort, mgus2):
    fit = riskset.aalen_johansen(cohort, by="sex")
    ax = fit.plot(cause="death", band=True, until=240)
    time, drawn = ax.lines[1].get_data()
    assert ax.lines[1].get_drawstyle() == "steps-post"
    assert set(mgus2.time[mgus2.time <= 240]) <= set(time)
    np.testing.assert_array_equal(drawn, fit.predict({"sex": "M"}, time).cif[0, 0])
    assert key(ax) == ["sex=F", "sex=M", "95% confidence interval", "95% simultaneous band"]
    counts = {
        sex: [f"{((mgus2.sex == sex) & (mgus2.time >= at)).sum()}" for at in ax.get_xticks()]
        for sex in "FM"
    }
    assert [text.get_text() for text in ax.texts] == ["At risk", "sex=F", "sex=M"]
    for row, sex in zip(ax.child_axes, "FM", strict=True):
        assert [text.get_text() for text in row.get_xticklabels()] == list(counts[sex])


@pytest.mark.filterwarnings("error::riskset.RisksetWarning")
def test_a_group_that_ends_early_warns_only_at_times_that_were_asked_for(cohort):
    fit = riskset.aalen_johansen(cohort, by="sex")
    time, women = fit.plot().lines[0].get_data()
    np.testing.assert_array_equal(np.isnan(women), time > 394)
    with pytest.warns(riskset.RisksetWarning, match="past the last follow-up"):
        fit.plot(until=400)


def test_a_few_times_are_points_with_bars_in_order(cox):
    cube = cox.predict(PROFILES, [120, 12, 60], level=0.9)
    ax = riskset.plot(cube, cause="progression")
    own = cube.sortby("time").sel(cause="progression", profile=1)
    assert ax.lines[1].get_marker() == "o" and ax.lines[1].get_drawstyle() == "default"
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), own.cif)
    bars = np.array(ax.collections[1].get_segments())[..., 1]
    np.testing.assert_array_equal(bars.T, [own.cif_lower, own.cif_upper])
    assert key(ax) == ["age=60", "age=80", "90% confidence interval"]
    assert title(ax) == "Cause: progression; sex=F"


def test_stacked_incidence_fills_up_to_1(cox):
    cube = cox.predict(PROFILES, [60, 120])
    ax = riskset.plot(cube, "stacked", profile=1)
    heights = np.reshape([bar.get_height() for bar in ax.patches], (3, 2))
    np.testing.assert_allclose(heights, [*cube.cif[1], cube.event_free[1]])
    assert key(cox.plot("stacked", profiles=PROFILES)) == ["Event-free", "progression", "death"]


def test_a_whole_cohort_is_drawn_as_its_mean(cox, cohort):
    cube = cox.predict(cohort, [60, 120])
    ax = riskset.plot(cube)
    assert title(ax) == "Mean of 1,384 profiles"
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(drawn, cox.standardize([60, 120]).average_cif[0])
    assert key(riskset.plot(cube, profile=[0, 4], cause="death")) == ["id=1", "id=5"]


def test_contrasts_leave_out_the_reference(cox):
    averages = cox.standardize([60, 120], by="sex")
    ax = riskset.plot(averages, "risk_ratio", cause="death")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), averages.risk_ratio[1, 0])
    assert title(ax) == "Cause: death; sex=M against sex=F" and ax.get_yscale() == "log"
    assert key(cox.plot(by="sex", cause="death", until=60))[:2] == ["sex=F", "sex=M"]


def test_a_forest_has_the_summary_on_the_axes_given(cox):
    _, ax = pyplot.subplots(figsize=(5, 5))
    settings = dict(mpl.rcParams)
    assert cox.plot(ax=ax, level=0.9) is ax
    table = cox.summary(level=0.9)
    ends = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(ends[..., 0], table[["lower", "upper"]])
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], table.hazard_ratio)
    label = dict(zip(ax.get_yticks(), rows(ax), strict=True))
    assert [label[y] for y in ends[:, 0, 1]] == ["age", "sex: M vs F"] * 2
    assert dict(mpl.rcParams) == settings and list(ax.figure.get_size_inches()) == [5, 5]


def test_an_infinite_coefficient_runs_off_the_forest(mgus2):
    mgus2["rare"] = (mgus2.status == "censored") & (mgus2.id % 9 == 0)
    cohort = riskset.Cohort(mgus2, censored="censored")
    ax = riskset.fine_gray(cohort, "rare + age + bs(id, df=4)", "death").plot()
    render(ax)
    assert rows(ax) == ["rare", "age"] and "Splines" in title(ax)
    assert 0.5 < ax.get_xlim()[0] < ax.get_xlim()[1] < 2


def test_the_cumulative_score_is_of_the_least_constant_term(cox):
    ax = cox.plot("proportionality")
    cause, term = cox.dataset.proportionality_p.to_series().idxmin()
    process = cox.dataset.proportionality_process.sel(cause=cause, term=term)
    np.testing.assert_array_equal(ax.lines[-2].get_ydata()[1:], process)
    assert f"{cause}; {term.replace('[T.M]', ': M vs F')};" in title(ax)
    assert "sex: M vs F" in title(cox.plot("proportionality", term="sex[T.M]"))


def test_a_path_names_the_first_terms_to_enter():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 60))).add_prefix("x")
    formula = " + ".join(table)
    table = table.assign(time=rng.exponential(np.exp(-table.x7)), status=1)
    fit = riskset.cox_path(riskset.Cohort(table), formula, lambdas=8, select="aic")
    ax = fit.plot()
    assert key(ax)[0] == "x7" and len(key(ax)) == 10
    assert ax.lines[-1].get_xdata()[0] == fit.dataset.selected_lambda.item()
    curve = fit.plot("selection").lines[0]
    assert curve.get_xdata()[curve.get_ydata().argmin()] == fit.dataset.selected_lambda.item()
    assert len(rows(fit.plot("forest"))) == fit.summary().selected.sum()
    assert len(rows(riskset.cause_specific_cox(fit.cohort, formula).plot())) == 40


def test_a_posterior_is_smooth_with_the_unadjusted_curve_above(cohort):
    fit = riskset.bayesian_weibull(cohort, "sex", draws=200)
    for ax in (
        fit.plot(profiles={"sex": "F"}, cause="progression", unadjusted=True),
        fit.plot("standardized", cause="progression", unadjusted=True),
    ):
        cif, unadjusted = ax.lines
        assert cif.get_drawstyle() == "default" and cif.get_xdata()[-1] == 424
        assert (unadjusted.get_ydata()[1:] > cif.get_ydata()[1:]).all()
        assert key(ax)[-1] == "95% credible interval"


def test_scores_and_calibration(cox, cohort):
    scores = riskset.score(cohort, {"cox": cox}, "death", [120, 60], groups=4)
    data = scores.dataset.sel(model="cox")
    at = data.sel(time=120)
    drawn = scores.plot().lines[0].get_data()
    np.testing.assert_array_equal(drawn, [at.calibration_predicted, at.calibration_observed])
    for kind in ("brier", "auc", "ipa"):
        drawn = riskset.plot(scores.dataset, kind).lines[0].get_ydata()
        np.testing.assert_array_equal(drawn, data[kind].sortby("time"))


def test_a_wild_tail_does_not_flatten_hazards(cohort):
    fit = riskset.case_base(cohort, "bs(time, df=4) * sex + age", ratio=10)
    ax = fit.plot("hazard", profiles=PROFILES, cause="progression")
    time, drawn = ax.lines[0].get_data()
    np.testing.assert_allclose(drawn, fit.hazard(PROFILES[0], time).hazard[0, 1])
    assert np.median(drawn) > ax.get_ylim()[1] / 50
    ax = fit.plot(profiles=PROFILES[1], reference=PROFILES[0], cause="death")
    ratio = np.exp(20 * fit.dataset.coef.sel(cause="death", term="age").item())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ratio)
    assert title(ax).endswith("against sex=F, age=60")


def test_population_time_puts_each_event_in_its_group(cohort, mgus2):
    ax = riskset.plot(cohort, by="sex", series="progression")
    time, height = ax.lines[-1].get_data()
    women = height >= ax.lines[1].get_ydata()[0]
    events = mgus2[mgus2.status == "progression"]
    assert sorted(time[women]) == sorted(events.time[events.sex == "F"])
    assert sorted(time[~women]) == sorted(events.time[events.sex == "M"])
    assert key(ax) == ["Person-time", "Cause: progression (115)"]


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0])
@pytest.mark.parametrize("name", ["cif", "hazard", "hazard_ratio"])
@pytest.mark.parametrize("times", [1, 20])
@pytest.mark.filterwarnings("error")
def test_values_that_cannot_be_drawn(name, value, times):
    values = xr.DataArray(np.full(times, value), {"time": np.arange(times, dtype=float)})
    ax = riskset.plot(xr.Dataset({name + end: values for end in ("", "_lower", "_upper")}))
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
    assert bool(ax.texts) == (value != 0)


def test_labels_are_text(mgus2):
    mgus2["sex"] = mgus2.sex.map({"F": r"$\nonsense{$", "M": "x" * 500})
    mgus2["status"] = mgus2.status.map({"death": "_$_$", "progression": "b", "censored": "0"})
    cohort = riskset.Cohort(mgus2, censored="0")
    ax = riskset.aalen_johansen(cohort, by="sex").plot()
    render(ax)
    lines = [line for text in ax.get_legend().get_texts() for line in text.get_text().split("\n")]
    assert r"_\$_\$" in key(ax) and max(map(len, lines)) < 60
    render(riskset.cause_specific_cox(cohort, "sex").plot())


@given(st.text("$\\_ a\n\0", max_size=200), st.integers(20, 60), st.integers(1, 2))
def test_no_label_is_mathematics_or_too_long(label, width, lines):
    text = plain(label, width, lines)
    assert not is_math_text(text) and "\0" not in text and text.count("\n") < lines


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("forrest", {}, "'forest', 'proportionality', 'cif'.*Did you mean 'forest'"),
        ("cif", {}, "needs `profiles`, with values of `age`, `sex`"),
        ("cif", {"profiles": PROFILES, "bands": True}, "Did you mean 'band'"),
        ("cif", {"profiles": PROFILES, "until": -1}, "`until` must be"),
        ("cif", {"profiles": PROFILES, "times": 9, "unadjusted": True}, "Only parametric"),
        ("cif", {"profiles": PROFILES, "times": 9, "profile": 2}, "from 0 to 1"),
        ("forest", {"cause": "relapse"}, "It has 'death', 'progression'"),
        ("risk_ratio", {}, "takes `by`"),
    ],
)
def test_a_fault_says_the_mend_and_leaves_no_figure(cox, kind, options, message):
    with pytest.raises(OptionError, match=message):
        cox.plot(kind, **options)
    assert not pyplot.get_fignums()
