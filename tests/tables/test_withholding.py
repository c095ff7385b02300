"""Ways in which a formula, or a cohort's shape, could get a few patients past the counts."""

import json

import numpy as np
import pandas as pd
import pytest

import riskset
from riskset.flows.cli.main import invoke
from riskset.flows.report.overview import attrition
from riskset.flows.report.page import Report
from riskset.pipelines.display.words import Words
from riskset.pipelines.results import tabulating
from riskset.pipelines.results.counting import counts_of
from riskset.pipelines.tables.baseline import baseline_table
from riskset.pipelines.tables.coarse_curves import coarse_curves, steps_table
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.horizons import risks_table
from riskset.pipelines.tables.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")
N = 600


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(5)
    table = pd.DataFrame(
        {
            "time": rng.uniform(1, 100, N),
            "status": np.arange(N) % 3,
            "region": rng.choice(["north", "south", "Alps"], N),
            "age": rng.choice([40, 50, 70], N),
            "scarce": 1 * (np.arange(N) < 5),
        }
    )
    table.loc[:4, ["region", "age"]] = "Zanzibar", 117
    return table


def released(fit):
    words, control = Words.of(fit.dataset), Control(8, 5)
    found = tabulating.ratio_table(fit, words, tabulating.Asked(), control)
    return found.table.to_frame(), f"{found.table} {found.drawn} {control.withheld}"


@pytest.mark.parametrize(
    "formula",
    [
        "C(region, contr.helmert)",
        "C(region, contr.sum, levels=['Zanzibar', 'Alps', 'north', 'south'])",
        "I(region != 'Zanzibar')",
        "I(region == 'Zanzibar'):age + age",
        "I((region == 'Zanzibar') + (region == 'north'))",
    ],
)
def test_no_formula_names_a_rare_level(table, formula):
    fit = riskset.fine_gray(riskset.Cohort(table), formula, 1)
    assert "Zanzibar" in repr(fit.table()) and "Zanzibar" not in released(fit)[1]


@pytest.mark.parametrize("term", ["scale(scarce)", "I(2 * scarce + 3)", "log(2 + scarce * age)"])
def test_a_rare_flag_has_no_ratio_in_any_disguise(table, term):
    frame, _ = released(riskset.fine_gray(riskset.Cohort(table), f"{term} + log(age)", 1))
    assert frame["SHR (95% CI)"].str.contains("(", regex=False).tolist() == [False, True]


def test_the_many_rows_of_one_patient_are_not_many_patients(table):
    spells = table[5:].assign(id=range(N - 5), entry=0.0)
    one = pd.DataFrame({"entry": np.arange(30.0), "time": np.arange(1.0, 31), "id": -1})
    one = one.assign(status=np.arange(30) // 29, region="Zanzibar")
    cohort = riskset.Cohort(pd.concat([spells, one], ignore_index=True), id="id", entry="entry")
    frame, text = released(riskset.cause_specific_cox(cohort, "region"))
    assert "Zanzibar" not in text and "(" in frame.loc["  north", "Cause 1: HR (95% CI)"]


def test_quartiles_are_coarse_where_most_values_are_0_and_a_short_total_says_so(table):
    dose = np.where(table.region == "Alps", np.linspace(-0.3, 0.5, N).clip(0) * 1.234567, 0)
    own = table.assign(dose=dose, flag=(table.region == "Alps") | (table.index % 200 == 9))[5:]
    fit = riskset.describe(riskset.Cohort(own.query("status > 0")), ["dose", "flag"], by="region")
    words = Words.of(fit.dataset)
    frame = baseline_table(fit.dataset, words, words.time(), Control(8, 5)).to_frame()
    upper = own.query("status > 0 and region == 'Alps'").dose.quantile(0.75)
    assert frame.loc["dose"].iloc[1].endswith(f"–{upper:.2f})")
    assert frame.loc["flag"].iloc[0].startswith("≥")
    assert frame.loc["  Median"].iloc[0] == "Not reached"


def test_settings_horizons_and_methods_of_a_run(table, tmp_path, capsys):
    # Those who enter after day 50 are not followed at day 49.5.
    table.assign(entry=50.0 * (table.time > 50)).to_csv(tmp_path / "cohort.csv")
    coarse = {"model": "cause_specific_cox", "formula": "C(age > 60)"}
    config = {
        "cohort": {"source": "cohort.csv", "entry": "entry"},
        "store": "runs",
        "times": [25, 49.5],
        "analyses": {
            "coarse": coarse | {"standardize": {"by": "age"}, "profiles": [{"age": 40}]},
            "smooth": {"model": "case_base", "formula": "age", "ratio": 7},
        },
        "dask": {"workers": 0},
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    assert invoke(["run", str(tmp_path / "config.yaml"), "--no-prefect", "--quiet"]) == 0
    coarse, smooth = Report(riskset.open_run(tmp_path / "runs"), control=Control(8, 5)).chapters
    _, risks = (part.to_frame() for part in coarse.parts if isinstance(part, Table))
    assert "(" in risks.iloc[0, 0] and risks.iloc[0, 1] == "[withheld]"
    assert any("patients' own values" in text for text in coarse.control.withheld)
    assert invoke(["export", str(tmp_path / "runs"), str(tmp_path / "all")]) == 0
    assert "give --min-count" in capsys.readouterr().out
    assert "117" in "".join(path.read_text("utf-8") for path in tmp_path.glob("all/*coarse.csv"))
    assert "7 base moments" in smooth.methods and "2,800" not in smooth.methods


def test_imputed_cells_are_not_patients(table):
    region = table.region.where((table.index < 6) | (table.index % 4 > 2))
    region[5] = "Zanzibar"
    cohort = riskset.impute(riskset.Cohort(table.assign(region=region)), ["region"], imputations=2)
    fit = riskset.cause_specific_cox(cohort, "region")
    assert int(fit.table().to_frame().Patients["  Zanzibar"]) >= 8
    assert "Zanzibar" not in released(fit)[1] and "north" in released(fit)[1]


def test_a_trimmed_effect_counts_those_whom_it_keeps(table):
    rng = np.random.default_rng(0)
    own = table.assign(z=3 * rng.normal(size=N))
    own["arm"] = 1 * (own.z + rng.logistic(size=N) > 0)
    effect = riskset.treatment_effect(riskset.Cohort(own), "arm", [50], "z", trim=0.3)
    kept = riskset.describe(effect.weighted_cohort(), "z", by="arm").dataset.patients.values
    assert kept[0] < N / 3
    assert counts_of(effect, [50]).by_time[..., 0].sum(axis=1).tolist() == kept[1:].tolist()


def test_one_large_weight_sets_no_quartile(table):
    own = table.assign(
        w=np.where(table.index == 9, 5000, 1), crp=np.where(table.index == 9, 777, table.time)
    )
    fit = riskset.describe(riskset.Cohort(own, weight="w"), "crp")
    words = Words.of(fit.dataset)
    frame = baseline_table(fit.dataset, words, words.time(), Control(8, 5)).to_frame()
    assert "777" in fit.summary().loc["crp"].item() and frame.loc["crp"].item() == "[withheld]"


def test_a_weight_is_set_against_those_who_have_the_value(table):
    lab = np.where(table.index < 40, table.time, np.nan)
    own = table.assign(w=np.where(table.index == 9, 40, 1), lab=lab, nothing=np.nan)
    fit = riskset.describe(riskset.Cohort(own, weight="w"), "lab")
    assert fit.dataset.column_effective.item() == pytest.approx(79**2 / (39 + 40**2))
    words = Words.of(fit.dataset)
    frame = baseline_table(fit.dataset, words, words.time(), Control(8, 5)).to_frame()
    assert frame.loc["lab"].item() == "[withheld]"
    empty = riskset.describe(riskset.Cohort(own), "nothing", by="region")
    assert empty.dataset.standardized_difference.isnull().all()


def test_a_curve_of_a_rare_value_has_no_test(table):
    own = table.assign(dose=np.where(table.index < 6, table.index % 4, 0))
    frame, _ = released(riskset.fine_gray(riskset.Cohort(own), "poly(dose, 2) + ns(age, df=2)", 1))
    assert (frame.p == "[withheld]").tolist() == [True, False]


@pytest.mark.parametrize("step", ["I(time > 98)", "C(time > 98)"])
def test_a_step_in_time_rests_on_the_events_after_it(table, step):
    fit = riskset.case_base(riskset.Cohort(table), f"age + {step}", ratio=10)
    late = ((table.time > 98) & (table.status == 1)).sum()
    last = fit.table().to_frame().iloc[-1]
    assert 0 < late < 8 and (last["Patients"], last["Cause 1: Events"]) == ("", str(late))
    ratios = released(fit)[0]["Cause 1: HR (95% CI)"]
    assert ratios.str.contains("(", regex=False).sum() == 1


@pytest.mark.parametrize(("usual", "rare"), [(2.5, 3.5), (1000, 2500), (0.5, 0)])
def test_a_rare_value_has_no_ratio_however_it_is_coded(table, usual, rare):
    own = table.assign(dose=np.where(table.scarce, rare, usual), lab=np.sin(table.index) + 2.5)
    fit = riskset.fine_gray(riskset.Cohort(own), "dose + lab", 1)
    assert released(fit)[0]["SHR (95% CI)"].str.contains("(", regex=False).tolist() == [False, True]
    assert counts_of(fit).cells["lab"].classes[0].values == [0, 1]


@pytest.mark.parametrize(("differing", "shown"), [(6, False), (60, True)])
def test_flags_that_differ_in_a_few_patients_have_no_ratios(table, differing, shown):
    own = table.assign(cancer=1 * (table.index < 300), solid=1 * (table.index < 300 - differing))
    frame, _ = released(riskset.fine_gray(riskset.Cohort(own), "cancer + solid + age", 1))
    assert frame["SHR (95% CI)"].str.contains("(", regex=False).tolist() == [shown, shown, True]


def test_overall_figures_say_that_they_leave_out_withheld_groups(table):
    sex = np.where(table.index == 0, "U", np.where(table.index < 304, "F", "M"))
    own = table.assign(sex=sex, status=np.arange(N) % 2)[:-3]
    fit = riskset.describe(riskset.Cohort(own), "age", by="sex")
    words = Words.of(fit.dataset)
    frame = baseline_table(fit.dataset, words, words.time(), Control(8, 5)).to_frame()
    assert len(frame.columns) == 2 and "N ≥ 305" in frame.columns[0]
    assert frame.loc["  Person-time"].iloc[0].startswith("≥")
    overall, women = frame.iloc[-1]
    assert overall == women


def test_pooled_counts_do_not_depend_on_which_value_is_commonest(table):
    age = np.where(table.index < 200, 40, np.where(table.index < 390, 50, 60 + table.index % 7))
    own = table.assign(age=age, lab=np.where(table.index < 150, np.nan, np.sin(table.index)))
    cohort = riskset.impute(riskset.Cohort(own), ["age", "lab"], imputations=2)
    frame, _ = released(riskset.fine_gray(cohort, "age + lab", 1))
    assert frame.Patients.tolist() == ["600", "600"]


def test_a_curve_stops_at_an_event_among_a_few(table):
    own = table.assign(entry=10.0, time=table.time + 10)
    own.loc[:1, ["entry", "time", "status"]] = [[0, 5, 1], [0, 50, 0]]
    curves = [
        coarse_curves(
            riskset.aalen_johansen(riskset.Cohort(rows, entry="entry")), [60], Control(8, 5)
        )
        for rows in (own, own[2:])
    ]
    assert [bool(each.cif.notnull().any()) for each in curves] == [False, True]


def test_daily_horizons_give_away_no_event_day(table):
    fit = riskset.aalen_johansen(riskset.Cohort(table.assign(time=np.ceil(7 * table.time))))
    cube = coarse_curves(fit, list(range(1, 701)), Control(8, 5))
    steps = cube.time[cube.cif.notnull().any(["profile", "cause"])]
    assert steps.size > 5 and not (steps % 10).any()


def test_the_one_group_that_is_left_is_named(table):
    sex = np.where(table.index == 0, "U", np.where(table.index < 304, "F", "M"))
    fit = riskset.aalen_johansen(riskset.Cohort(table.assign(sex=sex)[:-3]), by="sex")
    control, unit = Control(8, 5), Words.of(fit.dataset).time()
    cube = coarse_curves(fit, [50], control)
    for shown in steps_table(cube, unit, control), risks_table(cube.sel(time=[50]), "Risks", unit):
        assert "sex=F" in shown.to_frame().index[0]


def test_cohorts_of_one_size_show_their_own_patients(table):
    own = table.assign(flag=1 * (table.index % 300 < 100 + table.index // 6))
    one, other = (riskset.fine_gray(riskset.Cohort(own[k : k + 300]), "flag", 1) for k in (0, 300))
    shown = one.table(beside=other).to_frame().filter(like="Patients")
    assert shown.loc["flag"].tolist() == [str(own.flag[k : k + 300].sum()) for k in (0, 300)]


def test_attrition_counts_no_rows_for_patients(table, tmp_path):
    spells = table[5:].assign(id=range(N - 5), entry=0.0)
    one = pd.DataFrame({"entry": np.arange(30.0), "time": np.arange(1.0, 31), "id": -1})
    pd.concat([spells, one.assign(status=0, region="Zanzibar")]).to_csv(tmp_path / "cohort.csv")
    cohort = {"source": "cohort.csv", "id": "id", "entry": "entry"}
    config = {
        "cohort": cohort | {"filters": [["region", "!=", "Zanzibar"]]},
        "store": "runs",
        "analyses": {"cox": {"model": "cause_specific_cox", "formula": "region"}},
        "dask": {"workers": 0},
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    assert invoke(["run", str(tmp_path / "config.yaml"), "--no-prefect", "--quiet"]) == 0
    tree = riskset.open_run(tmp_path / "runs")
    assert attrition(tree, Control()).excluded.tolist() == [0, 30]
    assert attrition(tree, Control(8, 5)).empty
    assert (
        invoke(["export", str(tmp_path / "runs"), str(tmp_path / "out"), "--min-count", "8"]) == 0
    )
    config["analyses"] = {"all": {"model": "describe", "columns": ["age"], "by": "time"}}
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    assert invoke(["check", str(tmp_path / "config.yaml")]) != 0
