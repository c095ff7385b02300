"""Configs that start from dated records, or from outcomes in several columns."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from ruamel.yaml import YAML

import riskset

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.fixture
def nafld(project):
    shutil.copytree(ROOT / "data" / "nafld", project.folder / "nafld")
    settings = YAML(typ="safe").load(ROOT / "configs" / "nafld.yaml")
    source = {name: f"nafld/{name}.parquet" for name in ("people", "events")}
    settings["cohort"]["build"] |= {"source": source, "history": 0}
    settings["analyses"]["all_codes"] |= {"select": "bic", "profiles": "cohort"}
    project.settings = settings | {"store": "runs"}
    project.set()
    return project


def test_check_previews_the_attrition_and_leaves_nothing(nafld):
    before = nafld.snapshot(nafld.folder)
    done = nafld.command("check", nafld.config)
    assert done.status == 0 and "With an index event" in done.out and "2,975" in done.out
    assert nafld.snapshot(nafld.folder) == before


def test_a_run_builds_the_cohort_only_when_its_input_changes(nafld):
    assert nafld.run().status == 0
    results, built = nafld.results(), nafld.folder / "runs-cohort"
    # The rules applied in plain R, and cmprsk 2.2.11's crr.
    expected = [0.0472849360211, 0.0772425255207, -0.306425602341, -0.000487576218403]
    assert_allclose(results["vascular"].coef[0], expected, rtol=1e-6)
    steps = json.loads(results.attrs["attrition"])
    assert results["all_codes"].sizes["profile"] == steps[-1]["people"]
    report = (nafld.store / nafld.latest() / "report.html").read_text()
    assert "With an index event" in report and "could not be shown" not in report
    assert "nothing was refitted" in nafld.run().err

    files = nafld.snapshot(built)
    nafld.set(times=[730])
    assert "the cohort is reused" in nafld.run().err and nafld.snapshot(built) == files
    events = nafld.folder / "nafld" / "events.parquet"
    pd.read_parquet(events)[:-9000].to_parquet(events)
    assert nafld.run().status == 0 and nafld.snapshot(built) != files

    people = pd.read_parquet(built)[:3]
    people.to_csv(nafld.folder / "new.csv", index=False)
    asked = "predict", nafld.store, "all_codes", nafld.folder / "new.csv"
    assert "--codes" in nafld.command(*asked).err
    assert (
        nafld.command(*asked, "--codes", built / "_codes", "--out", nafld.folder / "r.csv").status
        == 0
    )
    stored = riskset.open_run(nafld.store)["all_codes"].cif[:3]
    assert_allclose(pd.read_csv(nafld.folder / "r.csv").cif, stored.values.ravel())


def test_a_cohort_has_a_source_or_a_build(nafld):
    for keys, message in ({"source": "x"}, "either `source` or `build`"), ({"time": "t"}, "beside"):
        nafld.set(cohort={"source": None} | keys)
        assert message in nafld.run().err


def test_init_proposes_events(project, monkeypatch):
    monkeypatch.chdir(project.folder)
    assert project.command("init", ROOT / "data" / "rotterdam.csv").status == 0
    cohort = YAML(typ="safe").load(Path("riskset.yaml"))["cohort"]
    assert cohort["events"] == {"recur": ["rtime", "recur"], "death": ["dtime", "death"]}

    days = pd.Timestamp("2015-01-01") + pd.to_timedelta(pd.Series(range(60)), "D")
    later = days + pd.Timedelta(days=300)
    table = {"diagnosis_date": days, "last_contact": later, "age": days.dt.day + 40}
    table |= {
        "death_date": later.where(days.index % 3 == 0),
        "relapse_date": later.where(days.index % 4 == 0),
    }
    pd.DataFrame(table).to_csv("dated.csv", index=False)
    assert project.command("init", "dated.csv", "--out", "dated.yaml").status == 0
    cohort = YAML(typ="safe").load(Path("dated.yaml"))["cohort"]
    assert list(cohort["events"].items()) == [("relapse", "relapse_date"), ("death", "death_date")]
    assert (cohort["time"], cohort["origin"]) == ("last_contact", "diagnosis_date")
    assert "death: 15, relapse: 15" in project.command("check", "dated.yaml").out
