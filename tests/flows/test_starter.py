import numpy as np
import pandas as pd
import pytest
from cohort.reading import patients
from ruamel.yaml import YAML

from riskset.flows.cli.starter import write_starter
from riskset.flows.config.load import load_config
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import DataError


@pytest.fixture
def start(tmp_path, capsys):
    """What `init` makes of a table: its config as data and as text, and what it says."""

    def run(table, **given):
        table.to_csv(tmp_path / "a.csv", index=False, encoding=given.get("encoding"))
        given = dict.fromkeys(["time", "status", "censored"]) | given
        write_starter(str(tmp_path / "a.csv"), tmp_path / "a.yaml", **given)
        text = (tmp_path / "a.yaml").read_text(encoding="utf-8")
        return YAML(typ="safe").load(text), text, capsys.readouterr().out

    return run


def cohort(**columns):
    return patients(200).drop(columns=["dose", "site"]).assign(**columns)


def test_no_outcome_enters_the_formula(start):
    table = cohort(smoking_status=lambda t: t.age % 3, prior_relapse=lambda t: t.age % 2)
    shuffled = np.random.default_rng(1).permutation(200)
    table = table.assign(
        died=shuffled % 2,
        OS_months=shuffled,
        futime=shuffled,
        flag=(table.status == 2) * 1,
        some=(table.status == 1) * (shuffled % 2),
        span=table.time / 30 + table.age / 100,
        hospital_id=shuffled % 7,
    )
    config, text, _ = start(table)
    assert config["analyses"]["hazards"]["formula"] == "age + sex + smoking_status + prior_relapse"
    assert "flag: it may be another outcome" in text


@pytest.mark.parametrize(
    ("name", "codes", "censored"),
    [
        ("status", [0, 1, 2], 0),
        ("CNSR", [0, 1, 1], 1),
        ("CNSR", [0, 1, 2], [1, 2]),
        ("censored", [0, 1, 1], None),
        ("vital_status", [0, 1, 1], None),
        ("alive", ["no", "yes", "yes"], None),
        ("vital_status", ["alive", "dead", "dead"], "alive"),
        ("status", ["alive", "dead", "lost to follow-up"], None),
        ("status", ["00", "01", "02"], "00"),
    ],
)
def test_no_event_is_taken_for_censoring(start, name, codes, censored):
    table = cohort()
    table[name] = np.array(codes)[table.pop("status")]
    config, _, said = start(table, status=name)
    assert config["cohort"]["censored"] == censored
    assert ("Fill in `censored` and `cause`" in said) == (censored is None)


def test_a_repeated_id_is_kept_so_that_it_is_checked(start, tmp_path):
    _, _, said = start(pd.concat([cohort()] * 2))
    assert "`id` repeats" in said
    with pytest.raises(DataError, match="`id` repeats in 200 rows, first in row 201"):
        select_rows(Cohort(**load_config(tmp_path / "a.yaml").cohort), [])


def test_an_unknown_origin_is_marked_with_its_candidates(start):
    table = cohort(surgery=pd.Timestamp("2010-01-15"))
    table["End date"] = table.surgery + pd.to_timedelta(table.pop("time"), "D")
    config, text, said = start(table)
    assert (config["cohort"]["time"], config["cohort"]["origin"]) == ("End date", None)
    assert "FILL IN: the column of index dates. Candidates: surgery" in text
    assert "surgery: dates" not in text
    assert "Fill in `origin`," in said


def test_rival_outcomes_are_not_chosen_between(start):
    table = cohort(os_time=lambda t: t.time + 5, os_event=lambda t: t.status % 2)
    config, _, said = start(table.rename(columns={"time": "pfs_time", "status": "pfs_event"}))
    assert "Fill in `status` and `time` and `censored` and `cause`" in said
    assert config["analyses"]["hazards"]["formula"] == "age + sex"


def test_an_encoding_is_used_and_written_down(start):
    config, _, _ = start(cohort(sex=["Мужской", "Женский"] * 100), encoding="cp1251")
    assert config["cohort"]["encoding"] == "cp1251"
    assert config["profiles"][0]["sex"] == "Женский"
