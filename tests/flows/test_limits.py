"""Counts and sizes past their limits, and schedules that Prefect would not run as written."""

import asyncio
import re
from datetime import UTC, datetime
from pathlib import Path

import pytest

import riskset
from riskset.flows.config.load import load_config
from riskset.pipelines.errors import LIMITS, OptionError, RisksetWarning


def path(**keys):
    return {"analyses": {"a": {"model": "cox_path", "formula": "age", **keys}}}


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        (
            {"analyses": {"a": {"model": "cause_specific_cox", "formula": "x", "bootstrap": 1e9}}},
            r"line \d+: `analyses.a.bootstrap` should be at most 100,000",
        ),
        (path(folds=10**9), "folds` should be at most 10,000"),
        (path(lambdas=10**9), "lambdas` should be at most 10,000"),
        (path(lambdas=[1] * 10_001), "lambdas` should have at most 10,000 entries"),
        (path(predict={"seed": 2**128}), "predict.seed` should be at most"),
        ({"cohort": {"block_rows": 10**30}}, "block_rows` should be at most"),
        ({"dask": {"workers": 513}}, "can start at most 512"),
        ({"dask": {"workers": 10**6, "scheduler": "tcp://127.0.0.1:1"}}, "at most 10,000"),
        ({"dask": {"threads": 10**6}}, "threads` should be at most 1,024"),
        ({"dask": {"memory_limit": "1e400GB"}}, "from 100MB to 100TB"),
        ({"dask": {"timeout": 1e300}}, "timeout` should be less than"),
        ({"schedule": {"interval": 1e300}}, "interval` should be less than"),
        ({"schedule": {"interval": 1e-9}}, "interval` should be greater than or equal to 1"),
        ({"keep": 10**30}, "keep` should be at most"),
        ({"profiles": [{}] * 10_001}, "profiles` should have at most 10,000 entries"),
        ({"analyses": {"a" * 300: {"model": "aalen_johansen"}}}, "more than 200 bytes"),
    ],
)
def test_a_config_past_a_limit_is_refused_as_it_is_read(project, keys, told):
    project.set(**keys)
    with pytest.raises(OptionError, match=told):
        load_config(project.config)


def aliases(template):
    lines = (f"a{i + 1}: &a{i + 1} {template.format(', '.join([f'*a{i}'] * 9))}" for i in range(12))
    return "\n".join(["a0: &a0 {x: 1}", *lines])


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("#" * 4_000_001, "is over 4 MB"),
        (aliases("[{}]"), "more than 1,000,000 values"),
        (aliases("{{<<: [{}]}}"), "more than 1,000,000 values"),
        ("a: " + "[" * 60 + "]" * 60, "more than 50 levels"),
        ("- " * 5000, "more than 50 levels"),
        ("a: &a [*a]", "inside its own anchor"),
    ],
    ids=["long", "aliases", "merges", "deep", "deeper", "circle"],
)
def test_a_vast_document_is_refused(project, text, told):
    project.config.write_text(text)
    result = project.command("check", project.config)
    assert (result.status, told in result.err) == (2, True), result.err


def test_counts_on_the_command_line_and_in_python_are_bounded(project, mgus2):
    out = project.folder / "simulated"
    for arguments in (["--rows", 10**15], ["--rows", 5, "--terms", 10**9]):
        assert project.command("simulate", out, *arguments).status == 2
    assert not out.exists()
    assert "at most 1,000 values" in project.command("serve", *["a.yaml"] * 1001).err
    cohort = riskset.Cohort(mgus2, censored="censored")
    with pytest.raises(OptionError, match="`bootstrap` must be at most 100,000"):
        riskset.fine_gray(cohort, "age", "death", bootstrap=10**9)
    with pytest.raises(OptionError, match="`draws` must be at most 1,000,000"):
        riskset.bayesian_weibull(cohort, "age", draws=10**9)


def test_the_manual_gives_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    for option, most in LIMITS.items():
        shown = "2¹²⁸ − 1" if option == "seed" else f"{most:,}"
        assert re.search(rf"^\|[^|]*\b{option}\b[^|]*\| {shown}[ |]", page, re.MULTILINE), option


@pytest.mark.parametrize(
    ("cron", "told"),
    [
        ("0 0 2 * * *", "needs five fields"),
        ("0 2 LW * *", "bad day of the month"),
        ("0 2 * * 5L", "bad day of the week"),
        ("60 2 * * *", "bad minute"),
        ("0 0 31 2 *", "no such day"),
        ("R(0-5) 2 * * *", "random"),
        ("@reboot", "does not know"),
    ],
)
def test_a_schedule_that_prefect_would_misread_is_refused(project, cron, told):
    project.set(schedule={"cron": cron})
    with pytest.raises(OptionError, match=told):
        load_config(project.config)


@pytest.mark.filterwarnings("error::riskset.RisksetWarning")
@pytest.mark.parametrize(
    ("cron", "first"),
    [
        ("0 2 * * *", (1, 1, 2, 0)),
        ("59 23 * * 6", (1, 5, 23, 59)),
        ("@monthly", (2, 1, 0, 0)),
        ("0 2 L * *", (1, 31, 2, 0)),
        ("*/20 2 * mar thu", (3, 7, 2, 0)),
    ],
)
def test_an_accepted_schedule_fires_when_it_says(project, cron, first):
    from prefect.server.schemas.schedules import CronSchedule

    project.set(schedule={"cron": cron})
    schedule = CronSchedule(cron=load_config(project.config).schedule.cron, timezone="UTC")
    start = datetime(2030, 1, 1, 0, 30, tzinfo=UTC)
    assert asyncio.run(schedule.get_dates(n=1, start=start)) == [datetime(2030, *first, tzinfo=UTC)]


def test_a_step_with_a_weekday_is_explained(project):
    project.set(schedule={"cron": "0 2 */2 * 1"})
    with pytest.warns(RisksetWarning, match="either the day of the month or"):
        load_config(project.config)
