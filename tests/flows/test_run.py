import json
import shutil
import stat

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import riskset
from riskset.flows.run import capacity


def cohort_of(project):
    return riskset.Cohort(project.cohort, censored="censored", id="id")


def attribute(tree, name):
    return json.loads(tree.attrs[name])


@pytest.mark.filterwarnings("error")
def test_a_run_stores_what_python_gives(project):
    result = project.run()
    assert result.status == 0
    assert "sex[T.M]" in result.out
    assert str(project.store / project.latest() / "report.html") in result.out

    fit = riskset.fine_gray(cohort_of(project), "age + sex", "progression")
    tree = project.results()
    stored = riskset.load_fit(project.store, "main")
    assert stored.table() == fit.table()
    # A run also counts the events by each of its horizons.
    counts = {"level_counts": fit.dataset.level_counts}
    xr.testing.assert_identical(stored.dataset.assign_attrs(counts), fit.dataset)
    for name, cube in fit.predict(project.settings["profiles"], [60, 120]).items():
        np.testing.assert_array_equal(tree["main"][name], cube)
    assert list(tree["main"].sex) == ["F", "M"]
    assert tree.attrs["format_version"] == 1
    assert tree.attrs["fingerprint"] == cohort_of(project).fingerprint()
    assert attribute(tree, "config")["analyses"]["main"]["link"] == "cloglog"
    assert attribute(tree, "row_counts") == {"main": {"used": 1384, "dropped": 0}}
    assert attribute(tree, "seeds") == {"main": {"fit": 0, "predict": 0}}
    assert attribute(tree, "versions")["riskset"] == riskset.__version__
    for folder in (project.store, project.store / project.latest()):
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ({"formula": "age + weight"}, "no column `weight`"),
        ({"cause": "relapse"}, "'death', 'progression'"),
        ({"formula": "age + hgb"}, "`hgb` is missing in 13 rows"),
        ({"formula": "age + I(2 * age)"}, "I(2 * age)"),
        ({"formula": "__import__('os')"}, "formula"),
        ({"profiles": [{"age": 60, "sex": "X"}]}, "Unseen: 'X'"),
        ({"profiles": "absent.csv"}, "absent.csv"),
        ({"link": "logt"}, "Did you mean 'logit'"),
        ({"predict": {"uncertainty": "bootstrap"}}, "needs replicates"),
        ({"bootstrap": "many"}, "should be a whole number"),
    ],
)
def test_bad_input_is_named_and_makes_no_store(project, analysis, message):
    project.set(analyses={"main": project.fine_gray(**analysis)})
    result = project.run()
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert "Traceback" not in result.err
    assert not project.store.exists()


def test_bad_input_leaves_a_store_as_it_was(project):
    project.run()
    before = project.snapshot()
    collinear = project.fine_gray(formula="age + I(2 * age)")
    project.set(analyses={"main": project.fine_gray(), "other": collinear})
    assert project.run().status == 2
    assert project.snapshot() == before


def test_nothing_changed_is_skipped_unless_forced(project):
    project.run()
    before, first = project.snapshot(), project.latest()
    result = project.run()
    assert (result.status, project.snapshot()) == (0, before)
    assert "unchanged" in result.err
    assert "sex[T.M]" in result.out
    project.run("--force")
    assert project.latest() > first
    assert attribute(project.results(), "timings")["reused"] == []


def test_a_changed_file_of_profiles_is_a_change(project):
    project.set(profiles="whom.csv")
    for age in (50, 700):
        (project.folder / "whom.csv").write_text(f"age,sex\n{age},F\n")
        project.run()
        assert project.results()["main"].age.item() == age


def test_a_refit_records_what_moved(project):
    aside = shutil.move(project.cohort / "part-3.parquet", project.folder)
    project.run()
    old = project.results()
    shutil.move(aside, project.cohort)
    assert "Since the last refit: +346 rows" in project.run().out
    new, moved = project.results()["main"], attribute(project.results(), "changes")
    assert moved["since"] == old.attrs["run"]
    old, moved = old["main"], moved["analyses"]["main"]
    assert moved["rows"] == [1038, 1384]
    assert moved["status"]["death"] == [old.status_count.sel(status="death"), 860]
    shifts = [each["shift_se"] for each in moved["coefficients"]]
    np.testing.assert_allclose(shifts, ((new.coef - old.coef) / old.coef_se)[0])
    shifts = [each["largest_shift"] for each in moved["risks"]]
    np.testing.assert_allclose(shifts, abs(new.cif - old.cif).max("profile")[0])


def test_a_failed_analysis_loses_no_other(project):
    analyses = {"bad": project.fine_gray(formula="age + I(2 * age)"), "good": project.fine_gray()}
    project.set(analyses=analyses)
    assert project.run().status == 2
    assert not (project.store / "latest").exists()
    [failed] = project.store.iterdir()
    assert "failed" in project.command("show", project.store).out
    with pytest.raises(riskset.RisksetError, match="not complete"):
        riskset.open_run(project.store, failed.name)
    with pytest.raises(FileNotFoundError):
        xr.open_datatree(failed / "results.zarr", engine="zarr")

    project.set(analyses=analyses | {"bad": project.fine_gray(formula="age")})
    assert project.run().status == 0
    assert attribute(project.results(), "timings")["reused"] == ["good"]
    assert not failed.exists()


def test_old_runs_are_pruned_but_never_the_latest(project):
    names = []
    for time in (1, 2, 3):
        project.set(times=[time])
        project.run()
        names.append(project.latest())
    assert names[0] in project.command("prune", project.store, "--keep", 2, "--dry-run").out
    (project.store / "latest").write_text(names[0])
    project.command("prune", project.store, "--keep", 1)
    listed = project.command("show", project.store).out
    assert [name in listed for name in names] == [True, False, True]
    assert "sex[T.M]" in project.command("show", project.store, "--run", names[2]).out

    project.set(times=[4], keep=1)
    project.run()
    assert {path.name for path in project.store.iterdir()} == {"latest", project.latest()}


@pytest.mark.parametrize("profiles", [[{"age": 50, "sex": "F"}, {"age": 80, "sex": "M"}], "cohort"])
def test_fine_gray_risks_past_one_are_warned_of(project, profiles):
    analyses = {"a": project.fine_gray(), "b": project.fine_gray(cause="death")}
    project.set(analyses=analyses, profiles=profiles, times=[12, 240])
    result, tree = project.run(), project.results()
    count = (tree["a"].cif.values + tree["b"].cif.values > 1).any(axis=(1, 2)).sum()
    assert f"add up past 1 for {count} of" in result.out
    assert count > 0
    assert len(attribute(tree, "warnings")) == 1

    project.set(times=[12])
    assert "past 1" not in project.run().out


def test_every_model_runs_from_a_config(project):
    formula, cause = {"formula": "age + sex"}, {"cause": "progression"}
    treated = {"formula": "age + exposed", "exposure": "hgb", "ratio": 3}
    analyses = {
        "observed": {"model": "aalen_johansen", "by": "sex", "profiles": None},
        "cox": {"model": "cause_specific_cox", **formula, "standardize": {"by": "sex"}},
        "lasso": {"model": "fine_gray_path", **formula, **cause, "standardize": False},
        "cox_lasso": {"model": "cox_path", **formula, "profiles": "cohort"},
        "weibull": {"model": "parametric", **formula, "profiles": "cohort"},
        "bayes": {"model": "bayesian_weibull", **formula, "draws": 100, "chains": 2},
        "smooth": {"model": "case_base", "formula": "log(time) + age", "ratio": 3},
        "treated": {"model": "case_base", **treated, "profiles": {"age": 60, "exposed": 1}},
        "table_only": project.fine_gray(predict=False),
    }
    project.set(analyses=analyses)
    result = project.run()
    assert result.status == 0, result.err
    tree = project.results()
    for name in analyses.keys() - {"table_only"}:
        assert ((tree[name].cif > 0) & (tree[name].cif < 1)).all()
        if analyses[name].get("profiles", True) is True:
            again = riskset.load_fit(project.store, name).predict({"age": 60, "sex": "F"}, 60)
            np.testing.assert_allclose(again.cif[0, :, 0], tree[name].cif[0, :, 0], rtol=1e-4)
    assert "cif" not in tree["table_only"]
    assert list(tree["observed"].sex) == ["F", "M"]
    expected = riskset.cause_specific_cox(cohort_of(project), "age + sex")
    expected = expected.standardize([60, 120], by="sex").risk_difference
    np.testing.assert_array_equal(tree["cox/standardized"].risk_difference, expected)


def test_scores_on_held_out_rows_and_on_another_cohort(project, mgus2):
    other = mgus2[::2].rename(columns={"status": "outcome"}).assign(guess=lambda d: d.age / 500)
    other.to_parquet(project.folder / "other.parquet")
    score = {"model": "score", "cause": "progression"}
    elsewhere = {"cohort": {"source": "other.parquet", "status": "outcome"}}
    project.set(
        analyses={
            "held_out": {**score, "risk": "main", "validation": {"share": 0.3, "seed": 4}},
            "main": project.fine_gray(),
            "external": {**score, "risk": ["main", "guess"], "validation": elsewhere, "times": 90},
        }
    )
    result = project.run()
    assert result.status == 0, result.err
    tree = project.results()
    assert tree["main"].attrs["n_rows"] == 1384

    kept, held_out = cohort_of(project).split(0.3, seed=4)
    fit = riskset.fine_gray(kept, "age + sex", "progression")
    expected = riskset.score(held_out, {"main": fit}, "progression", [60, 120])
    xr.testing.assert_equal(riskset.load_fit(project.store, "held_out").dataset, expected.dataset)
    risks = {"main": riskset.load_fit(project.store, "main"), "guess": "guess"}
    cohort = riskset.Cohort(other, status="outcome", censored="censored")
    expected = riskset.score(cohort, risks, "progression", [90])
    np.testing.assert_allclose(tree["external"].brier, expected.dataset.brier, rtol=1e-12)


def test_too_many_terms_are_refused_with_the_figure(project, monkeypatch):
    monkeypatch.setattr(capacity, "worker_memory", lambda: [10**5])
    project.set(analyses={"main": project.fine_gray(formula="C(age)")})
    result = project.run()
    assert result.status == 2
    assert "terms need 2" in result.err
    assert "which has 100.0 kB" in result.err
    assert "Fitting" not in result.err


def test_a_cube_larger_than_the_disk_is_refused(project, monkeypatch):
    monkeypatch.setattr(capacity.Location, "free_bytes", lambda self: 10**6)
    project.set(profiles="cohort", times=list(range(1, 101)))
    result = project.run()
    assert result.status == 2
    assert "take up to 1.1 MB, and the store's disk has 1.0 MB" in result.err
    assert "Fitting" not in result.err


def test_quiet_output_holds_no_label(project):
    data = pd.read_parquet(project.cohort).replace({"status": {"death": "SECRET"}})
    data.to_parquet(project.folder / "labelled.parquet")
    project.set(cohort={"source": "labelled.parquet"})
    assert "SECRET" not in str(project.run("--quiet"))
    project.set(analyses={"main": project.fine_gray(cause="relapse")})
    assert "SECRET" in project.run().err
    result = project.run("--quiet")
    assert result.status == 2
    assert "SECRET" not in str(result)


def test_results_that_were_deleted_by_hand_are_made_again(project):
    project.run()
    shutil.rmtree(project.store / project.latest() / "results.zarr")
    assert project.run().status == 0
    assert project.results()["main"].cif.notnull().all()


def test_observed_incidence_is_printed_at_the_times_of_the_config(project):
    project.set(analyses={"observed": {"model": "aalen_johansen", "profiles": None}})
    rows = [line.split() for line in project.run().out.splitlines()]
    assert [row[1] for row in rows if row[:1] == ["progression"]] == ["60", "120"]
