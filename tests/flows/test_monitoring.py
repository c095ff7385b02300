import json
import shutil

import numpy as np
import pandas as pd
import pytest

import riskset

pytestmark = pytest.mark.slow

WATCH = {"model": "score", "risk": "main", "run": "previous", "cause": 1, "measures": "all"}


def extract(project, seed, rate=1.0, effect=0.7):
    """Replace the cohort by one whose first cause has this `rate`, and this `effect` of x."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=3000)
    ends = rng.exponential(np.array([4 + 0 * x, 5 / rate * np.exp(-effect * x), 6 + 0 * x]))
    shutil.rmtree(project.cohort)
    project.cohort.mkdir()
    rows = {"time": ends.min(0), "status": ends.argmin(0), "x": x, "site": rng.choice(4, x.size)}
    pd.DataFrame(rows).to_parquet(project.cohort / "part.parquet")


@pytest.fixture
def watched(project):
    main = {"model": "cause_specific_cox", "formula": "x", "limits": {"coef_shift_se": 4}}
    limits = {"observed_expected": [0.8, 1.25], "c_index": [0.6, None]}
    project.settings["cohort"] = {"source": "cohort"}
    project.set(
        times=[2], profiles=None, analyses={"main": main, "watch": WATCH | {"limits": limits}}
    )
    extract(project, 0)
    return project


def latest(project):
    return riskset.open_run(project.store).attrs["run"]


def test_a_limit_holds_back_the_third_refit_of_a_drifting_cohort(watched):
    first = watched.run()
    assert first.status == 0 and "No earlier run has 'main'" in first.out
    one, before = latest(watched), riskset.load_fit(watched.store, "main")
    extract(watched, 1, rate=1.1)
    assert watched.run().status == 0
    two, scores = latest(watched), riskset.open_run(watched.store)["watch"]
    expected = riskset.score(riskset.Cohort(watched.cohort), before, 1, [2], measures="all")
    np.testing.assert_allclose(scores.observed_expected, expected.dataset.observed_expected)
    assert scores.attrs["judged_run"] == one
    assert "unchanged" in watched.run().err and latest(watched) == two

    extract(watched, 2, rate=1.9)
    held = watched.run("--quiet")
    assert held.status == 3 and latest(watched) == two
    assert "`observed_expected` should be from 0.8 to 1.25" in held.err
    assert "as high as" not in held.out + held.err
    assert watched.run().status == 3
    past = riskset.history(watched.store)
    assert past.state.values.tolist() == ["complete", "complete", "held"]
    assert past.latest.values.tolist() == [False, True, False]
    ratio = past.observed_expected.sel(analysis="watch", model="main", time=2).values
    assert ratio[1] == scores.observed_expected.item() and ratio[2] > 1.25
    np.testing.assert_array_equal(past.coef.sel(analysis="main")[0], before.dataset.coef)
    three = past.run.values[-1]
    page = (watched.store / three / "report.html").read_text()
    assert "Held for review" in page and page.count("<figcaption>From run to run") == 3
    assert "could not be shown" not in page
    assert "held" in watched.command("show", watched.store).out

    assert watched.command("promote", watched.store, three).status == 0
    assert latest(watched) == three and watched.run().status == 0
    assert riskset.history(watched.store).state.values[-1] == "promoted"
    assert watched.command("promote", watched.store, "../runs").status == 2


def test_a_coefficient_that_moves_or_a_result_that_is_unknown_holds_a_run(watched):
    assert watched.run().status == 0
    extract(watched, 1, effect=1.2)
    assert "main: `coef_shift_se` should be at most 4" in watched.run().err
    watched.set(times=[200])
    assert "Some of its values are NaN" in watched.run().out


def test_a_held_run_has_its_own_state_in_prefect(watched):
    from riskset.flows.orchestration import refit_flow
    from riskset.flows.run.server import prefect_server

    watched.settings["analyses"]["watch"]["limits"] = {"c_index": [0.99, None]}
    watched.set()
    with prefect_server():
        state = refit_flow(str(watched.config), return_state=True)
    assert state.name == "Held" and state.is_failed()
    with pytest.raises(riskset.RisksetError, match="held for review"):
        riskset.open_run(watched.store)


def test_a_pinned_model_is_scored_and_outlives_pruning(watched):
    watched.run()
    pinned = latest(watched)
    watched.settings["analyses"]["watch"]["run"] = pinned
    watched.set(keep=1)
    for seed in 1, 2:
        extract(watched, seed)
        assert watched.run().status == 0
        assert riskset.open_run(watched.store)["watch"].attrs["judged_run"] == pinned
    assert riskset.history(watched.store).run.values.tolist() == [pinned, latest(watched)]


def test_a_config_cross_validates_and_recalibrates(watched):
    watched.set(
        profiles=[{"x": 1}],
        analyses={
            "judge": {"model": "score", "risk": ["main", "moved"], "cause": 1},
            "moved": {"model": "recalibrate", "fit": "main", "cause": 1},
            "sites": {"model": "cross_validate", "fit": "main", "cause": 1, "by": "site"},
            "main": {"model": "fine_gray", "formula": "x", "cause": 1},
        },
    )
    done = watched.run()
    assert done.status == 0, done.err
    run, cohort = riskset.open_run(watched.store), riskset.Cohort(watched.cohort)
    fit = riskset.fine_gray(cohort, "x", cause=1)
    moved = fit.recalibrate(cohort, 1, [2]).predict({"x": 1}, [2])
    np.testing.assert_allclose(run["moved"].cif, moved.cif)
    sites = riskset.cross_validate(cohort, fit, 1, [2], by="site").dataset
    np.testing.assert_allclose(run["sites"].subgroup_auc, sites.subgroup_auc)
    assert json.loads(run.attrs["analyses"])[:2] == ["main", "moved"]
    assert "could not be shown" not in (watched.store / latest(watched) / "report.html").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"limits": {"c_indx": [0.6, None]}}, "Did you mean 'c_index'"),
        ({"limits": {"auc": 0.6}}, "[lowest, highest]"),
        ({"limits": {"auc": [0.9, 0.6]}}, "[lowest, highest]"),
        ({"limits": {"coef_shift": [0, 1]}}, "positive number"),
        ({"validation": {"share": 0.3}}, "no `share` to hold out"),
        ({"run": "last-week"}, "has no run 'last-week'"),
    ],
)
def test_faults_in_monitoring_are_named(watched, keys, message):
    watched.settings["analyses"]["watch"] |= keys
    watched.set()
    result = watched.run()
    assert result.status == 2 and message in result.err
