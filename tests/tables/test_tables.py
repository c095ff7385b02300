"""A fit's table says what its summary and its rows say, in every kind of file."""

import csv
import zipfile
from html.parser import HTMLParser

import docx
import numpy as np
import openpyxl
import pytest
from scipy.stats import chi2

import riskset
from riskset.pipelines.display import numbers
from riskset.pipelines.display.words import natural_order

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")


def ratio(row, name):
    return f"{row[name]:.2f} ({row.lower:.2f}–{row.upper:.2f})"


def test_levels_counts_ratios_and_one_p_value(cohort, rotterdam):
    fit = riskset.cause_specific_cox(cohort, "ns(age, df=3) + size + meno + I(nodes / 5)")
    frame, summary = fit.table().to_frame(), fit.summary().loc["recurrence"]
    names = [
        "Age (years) (spline)",
        "Size (mm)",
        "  <=20",
        "  20-50",
        "  >50",
        "meno",
        "nodes, per 5",
    ]
    assert list(frame.index) == names
    assert list(frame)[:4] == ["Patients", "Relapse: Events", "Relapse: HR (95% CI)", "Relapse: p"]
    large = rotterdam[rotterdam["size"] == ">50"]
    counts = [f"{len(large):,}", str((large.status == "recurrence").sum())]
    assert list(frame.loc["  >50"][:3]) == [
        *counts,
        ratio(summary.loc["size[T.>50]"], "hazard_ratio"),
    ]
    assert frame.loc["  20-50", "Death: HR (95% CI)"] == "Reference"
    assert frame.loc["meno", "Patients"] == f"{rotterdam.meno.sum():,}"
    terms = ["size[T.<=20]", "size[T.>50]"]
    own = fit.dataset.sel(cause="death", term=terms, term2=terms)
    p = chi2.sf(own.coef.values @ np.linalg.solve(own.coef_cov.values, own.coef.values), 2)
    assert frame.loc["Size (mm)", "Death: p"] == numbers.p_value(p)


def test_crude_ratios_use_the_rows_of_the_whole_model(rotterdam):
    table = rotterdam.assign(pgr=rotterdam.pgr.mask(rotterdam.age > 70))
    cohort = riskset.Cohort(table, censored="censored", missing="drop")
    fit = riskset.fine_gray(cohort, "hormon + log1p(pgr)", "recurrence")
    alone = riskset.fine_gray(
        riskset.Cohort(table.dropna(), censored="censored"), "hormon", "recurrence"
    )
    found = fit.table(crude=True).to_frame().loc["  yes", "Crude SHR (95% CI)"]
    assert found == ratio(alone.summary().iloc[0], "subhazard_ratio")


def test_fits_stand_side_by_side_and_a_saved_fit_keeps_its_counts(cohort, tmp_path):
    first, second = (riskset.fine_gray(cohort, "age + hormon", c) for c in ("recurrence", "death"))
    first.save(tmp_path / "fit")
    frame = riskset.load_fit(tmp_path / "fit").table(beside=second).to_frame()
    assert list(frame.loc["  yes", ["Patients", "Relapse: Events", "Death: Events"]]) == [
        "339",
        "182",
        "19",
    ]


def test_a_changed_cohort_gives_no_counts(rotterdam):
    table = rotterdam.copy()
    fit = riskset.fine_gray(riskset.Cohort(table, censored="censored"), "hormon", "death")
    table.loc[:99, "status"] = "death"
    assert "Patients" not in fit.table().head


def test_a_cause_with_a_number_does_not_label_a_level(rotterdam):
    table = rotterdam.assign(
        status=rotterdam.status.map({"censored": 0, "recurrence": 1, "death": 2})
    )
    labels = {1: "Relapse", 2: "Death", "meno": {0: "Before", 1: "After"}}
    fit = riskset.fine_gray(riskset.Cohort(table, labels=labels), "C(grade) + meno", 1)
    assert [row.cells[0] for row in fit.table().rows] == [
        "grade",
        "2",
        "3",
        "meno",
        "Before",
        "After",
    ]
    assert fit.table().title.endswith(": Relapse")


def test_a_level_without_events_has_no_ratio(rotterdam):
    table = rotterdam.assign(
        odd=np.where((rotterdam.status == "censored") & (rotterdam.age == 50), "y", "n")
    )
    fit = riskset.fine_gray(riskset.Cohort(table, censored="censored"), "odd + age", "death")
    assert list(fit.table().to_frame().loc["  y"][1:3]) == ["0", "Not estimable"]


MODELS = {
    "aalen_johansen": {"by": "size"},
    "fine_gray_path": {"formula": "size + nodes", "cause": "death", "lambdas": [1e-4]},
    "cox_path": {"formula": "size * nodes", "lambdas": [1e-4]},
    "parametric": {"formula": "size + nodes"},
    "bayesian_weibull": {"formula": "size", "draws": 100},
    "case_base": {"formula": "size + log(time)", "ratio": 3},
    "treatment_effect": {"treatment": "hormon", "times": [730], "propensity": "size + age"},
}


@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_a_table_in_words(cohort, model):
    text = repr(getattr(riskset, model)(cohort, **MODELS[model]).table())
    assert (
        ("Relapse" in text or "Death" in text) and "[T." not in text and "nan" not in text.split()
    )
    if model != "treatment_effect":
        assert text.index("<=20") < text.index("20-50") < text.index(">50")


def test_curves_scores_pooled_fits_and_trees(cohort, rotterdam):
    curves = riskset.aalen_johansen(cohort, by="hormon")
    row, shown = (
        curves.summary(times=[5 * 365.25]).loc["hormon=yes", "death"],
        curves.table(times=[5], unit={"y": 365.25}),
    )
    assert shown.rows[-1].cells == [
        "yes",
        "339",
        "19",
        f"{100 * row.cif:.1f} ({100 * row.lower:.1f}–{100 * row.upper:.1f})",
    ]
    fit = riskset.cause_specific_cox(cohort, "nodes")
    score = riskset.score(cohort, fit, "recurrence", [1825])
    assert f"{score.dataset.auc.item():.3f} (" in score.table().to_frame().iloc[0, 0]
    assert "slope" in repr(fit.recalibrate(cohort, "recurrence", [1825]).table())
    gaps = riskset.Cohort(
        rotterdam.assign(size=rotterdam["size"].mask(rotterdam.index % 9 == 0)), censored="censored"
    )
    pooled = riskset.cause_specific_cox(riskset.impute(gaps, ["size"], imputations=3), "size")
    assert pooled.table().rows[0].cells[-1] == numbers.p_value(pooled.dataset.joint_p[1, 0].item())
    trees = riskset.case_base(cohort, "size + time", method="boost", ratio=2)
    assert "Size (mm): >50" in repr(trees.table())


def test_an_option_that_a_table_lacks_is_refused(cohort):
    with pytest.raises(riskset.RisksetError, match="no use for `crude`"):
        riskset.aalen_johansen(cohort).table(crude=True)
    with pytest.raises(riskset.RisksetError, match="must end in"):
        riskset.aalen_johansen(cohort).table().save("table.pdf")


def test_text_stays_text(cohort, tmp_path):
    odd = ['=HYPERLINK("x")', "<script>&amp; 50% \\input{a}_$", "死亡\x07"]
    labels = dict(zip(["<=20", "20-50", ">50"], odd, strict=True))
    table = riskset.fine_gray(cohort, "size", "death").table(labels)
    for kind in "docx", "xlsx", "html", "tex", "csv":
        table.save(tmp_path / f"t.{kind}")
    clean = [text.replace("\x07", " ") for text in odd]
    assert [
        row.cells[0].text for row in docx.Document(tmp_path / "t.docx").tables[0].rows[2:]
    ] == clean
    cells = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"][3:6])
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in clean]
    assert b"<f>" not in zipfile.ZipFile(tmp_path / "t.xlsx").read("xl/worksheets/sheet1.xml")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row[0] for row in csv.reader(file)][2] == f"'  {odd[0]}"
    page, seen = HTMLParser(), []
    page.handle_data = seen.append
    page.feed((tmp_path / "t.html").read_text("utf-8"))
    assert set(odd) <= set(seen)
    tex = (tmp_path / "t.tex").read_text("utf-8")
    assert r"\&amp; 50\% \textbackslash{}input\{a\}\_\$" in tex and r"\input" not in tex


@pytest.mark.parametrize(
    "levels",
    [
        ["<=20", "20-50", ">50"],
        ["Under 18", "18 to 64", "65+", "Unknown"],
        ["(-Inf,-5]", "(-5,0]", "(0,10]", "(10,100]"],
        ["Stage 1", "Stage 2", "Stage 10"],
        ["<0.5", "0.5-1.25", "1.25-2", "≥2"],
        ["0-999", "1,000-9,999", "10,000+"],
    ],
)
def test_ranges_come_in_their_natural_order(levels):
    given = sorted(levels)
    assert [given[j] for j in natural_order(given)] == levels
    assert natural_order(given[::-1]) == list(range(len(levels)))


def test_numbers():
    assert numbers.ratio([1.4351, 1.2849, 1.6051]) == "1.44 (1.28–1.61)"
    assert numbers.ratio([1.0004, 1.0002, 1.0006]) == "1.0004 (1.0002–1.0006)"
    assert numbers.percent([-0.0004, -0.02, 0.019]) == "0.0 (−2.0 to 1.9)"
    assert list(map(numbers.p_value, [1e-9, 0.0496, 0.234, 0.999])) == [
        "<0.001",
        "0.050",
        "0.23",
        ">0.99",
    ]


@pytest.fixture(scope="module")
def crossed():
    table, rng = riskset.simulate(900, terms=1, seed=2), np.random.default_rng(1)
    return table.assign(a=rng.choice(["p", "q"], 900), b=rng.choice(["x", "y", "z"], 900))


def test_an_interaction_without_main_effects_counts_each_ratio_s_own_cell(crossed):
    frame = riskset.fine_gray(riskset.Cohort(crossed), "a:b", 1).table().to_frame()
    sizes = crossed.groupby(["a", "b"]).size()
    assert frame.Patients["  y, where a is p"] == str(sizes["p", "y"])
    assert frame.Patients["  q, where b is z"] == str(sizes["q", "z"])


def test_causes_that_code_an_interaction_differently_each_get_their_own_test(crossed):
    fit = riskset.cause_specific_cox(riskset.Cohort(crossed), {1: "a * b", 2: "a + a:b"})
    tests = fit.table().to_frame().loc["a × b"]
    for row, cause in enumerate([1, 2]):
        terms = [term for term in fit.summary().loc[cause].index if ":" in term]
        own = fit.dataset.sel(cause=cause, term=terms, term2=terms)
        wald = own.coef.values @ np.linalg.solve(own.coef_cov.values, own.coef.values)
        assert len(terms) == 2 * cause
        assert tests[f"Cause {cause}: p"].iloc[row] == numbers.p_value(chi2.sf(wald, len(terms)))


def test_periods_of_one_level_keep_the_counts(crossed):
    cut = round(crossed.time.median(), 2)
    fit = riskset.fine_gray(riskset.Cohort(crossed), "b", 1, periods={"b[T.y]": [cut]})
    events = crossed[crossed.status == 1]
    expected = events.groupby([events.b, (events.b == "y") & (events.time > cut)]).size()
    assert list(fit.table().to_frame().Events[1:]) == list(map(str, expected))


def test_a_bootstrap_table_takes_everything_from_the_replicates(crossed):
    options = {"bootstrap": 20, "periods": {"x1": [round(crossed.time.median(), 2)]}}
    fit = riskset.fine_gray(riskset.Cohort(crossed), "x1 + a", 1, **options)
    table = fit.table(crude=True, uncertainty="bootstrap")
    alone = riskset.fine_gray(riskset.Cohort(crossed), "a", 1, bootstrap=20)
    crude = ratio(alone.summary(uncertainty="bootstrap").iloc[0], "subhazard_ratio")
    assert table.to_frame().loc["  q", "Crude SHR (95% CI)"] == crude
    terms = [term for term in fit.dataset.term.values if "period" in term]
    moved = fit.dataset.coef_bootstrap.sel(term=terms).diff("term").std(ddof=1).item()
    gap = fit.dataset.coef.sel(term=terms).diff("term").item()
    assert numbers.p_equals(chi2.sf((gap / moved) ** 2, 1)) in table.notes[-1]
