"""What needs the cohort, or a note in the result, works in every model."""

import json

import pytest
from cohort.reading import patients
from numpy.testing import assert_array_equal

import riskset
from riskset.flows.cli.main import invoke

STRATIFIED = {"strata": "site", "cluster": "practice"}
MODELS = {
    "cause_specific_cox": STRATIFIED,
    "fine_gray": {"cause": 1, **STRATIFIED},
    "cox_path": {"lambdas": 3, **STRATIFIED},
    "fine_gray_path": {"cause": 1, "lambdas": 3, **STRATIFIED},
    "case_base": {"ratio": 5, "cluster": "practice"},
    "parametric": {},
    "bayesian_weibull": {"draws": 32},
}


def table_for(options):
    table = patients(150).assign(practice=lambda t: t.id % 30)
    unused = {"site", "practice"} - {options.get("strata"), options.get("cluster")}
    return table.drop(columns=list(unused))


@pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")
@pytest.mark.parametrize(("model", "options"), MODELS.items())
def test_a_dot_gives_the_fit_of_the_columns_written_out(model, options, tmp_path):
    cohort, fitted = riskset.Cohort(table_for(options), id="id"), getattr(riskset, model)
    fit = fitted(cohort, ". + age^2", **options)
    assert any("For a power" in note for note in fit.notes)
    fit.save(tmp_path / "fit")
    profile = {"age": 60, "dose": 100, "sex": "F", "site": "Zürich"}
    found, expected = (
        each.predict(profile, [100], uncertainty="none").cif
        for each in (riskset.load_fit(tmp_path / "fit"), fitted(cohort, "age+dose+sex", **options))
    )
    assert_array_equal(found, expected)


def test_check_lists_the_terms_of_a_dot(tmp_path, capsys):
    table_for(STRATIFIED).to_parquet(tmp_path / "cohort.parquet")
    chosen = {name: options for name, options in MODELS.items() if "cluster" in options}
    config = {
        "cohort": {"source": "cohort.parquet", "id": "id"},
        "store": "runs",
        "dask": {"workers": 0},
        "analyses": {name: {"model": name, "formula": ".", **own} for name, own in chosen.items()},
    }
    config["analyses"]["case_base"]["formula"] = ". - site"
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    assert invoke(["check", str(tmp_path / "config.yaml")]) == 0
    assert capsys.readouterr().out.count("3: 'age', 'dose', 'sex[T.M]'") == len(chosen)


def test_a_score_on_workers_notes_that_a_spline_was_extrapolated(on_cluster):
    table = patients(200)
    fit = riskset.cause_specific_cox(riskset.Cohort(table[table.age < 85]), "bs(age, df=4)")
    with pytest.warns(riskset.RisksetWarning, match="beyond the range"):
        scores = riskset.score(riskset.Cohort(table, block_rows=50), fit, 1, [100])
    assert sum("beyond the range" in note for note in scores.notes) == 1
