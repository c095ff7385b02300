import inspect
import json
from pathlib import Path

import jsonschema
import pytest
from ruamel.yaml import YAML

import riskset
from riskset.flows.config.load import Overrides, load_config
from riskset.flows.config.schema import json_schema
from riskset.pipelines.errors import OptionError

CONFIGS = Path(__file__).parents[2] / "configs"
GOOD = """\
cohort:
  source: data/cohort
  censored: censored
store: ../runs
times: [12, 60]
profiles:
  - {age: 70, smoker: no, town: Tromsø}
analyses:
  main:
    model: fine_gray
    formula: age + smoker
    cause: 1
    predict: {band: yes, level: 9e-1}
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        path = tmp_path / "config.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path, *overrides)

    return load


def test_defaults_are_those_of_the_functions(load):
    main = load(GOOD).analyses["main"]
    parameters = inspect.signature(riskset.fine_gray).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert main.arguments == {"formula": "age + smoker", "cause": 1, **defaults}
    assert main.predict["transform"] == "loglog"


def test_no_is_a_word_except_where_a_flag_is_meant(load):
    main = load(GOOD).analyses["main"]
    assert main.profiles == [{"age": 70, "smoker": "no", "town": "Tromsø"}]
    assert (main.predict["band"], main.predict["level"]) == (True, 0.9)


def test_paths_follow_the_file_and_overrides_the_caller(load, tmp_path, monkeypatch):
    monkeypatch.chdir(CONFIGS)
    config = load(GOOD)
    assert config.cohort["source"] == str(tmp_path / "data" / "cohort")
    assert config.store == str(tmp_path.parent / "runs")
    config = load(GOOD, Overrides("other", "s3://bucket/runs", "tcp://127.0.0.1:1"))
    assert config.cohort["source"] == str(Path.cwd() / "other")
    assert (config.store, config.dask.scheduler) == ("s3://bucket/runs", "tcp://127.0.0.1:1")


@pytest.mark.parametrize(
    "saved",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("\n", "\t \n"),
        GOOD.replace(": ", ":\t"),
        GOOD.replace("  ", "\N{NO-BREAK SPACE} "),
        "---\n" + GOOD,
    ],
    ids=["BOM", "UTF-16", "CRLF", "padding", "tabs inside", "no-break spaces", "marker"],
)
def test_the_way_it_was_saved_changes_nothing(load, saved):
    assert load(saved) == load(GOOD)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("store:", "stoer:", r"line 4: `stoer` is not a key. Did you mean 'store'"),
        ("  censored:", "  censor:", r"line 3: `cohort.censor` .* 'censored'"),
        ("cause: 1", "cause: 1\n    stratum: a", r"line 13: `analyses.main.stratum` .* 'strata'"),
        ("band:", "bands:", r"line 13: `analyses.main.predict.bands` .* 'band'"),
        ("band: yes", "product_limit: true", r"`analyses.main.predict.product_limit` is not a key"),
        ("fine_gray", "finegray", r"line 10: .* Did you mean 'fine_gray'"),
        ("    cause: 1\n", "", r"line 9: `analyses.main.cause` is missing"),
        ("cause: 1", "cause: 1\n    bootstrap: true", r"line 13: .*bootstrap` should be a number"),
        ("cause: 1", "cause: 1\n    cause: 2", r'line 13: the key "cause" is repeated'),
        ("  censored", "\tcensored", r"line 3, is indented with a tab"),
        ("age + smoker", "“age”", r"line 11, has a curly quote"),
        ("age + smoker", "`a b` + c", r"line 11: .* backtick needs quotes"),
        ("[12, 60]", "[12, 60", r"line 6 \(or from line 5\)"),
        ("[12, 60]", "[12, -60]", r"line 5: `times` should be greater than or equal to 0"),
        ("times: [12, 60]\n", "", r"`analyses.main` needs `times`"),
        ("  main:", "  ../main:", r"line 9: .* needs a name of letters"),
        ("store:", "dask: {memory_limit: 4}\nstore:", r"line 4: .* size with its unit"),
        ("store:", "schedule: {cron: 0 25 * * *}\nstore:", r"wrong `cron`: bad hour"),
        ("store:", "schedule: {interval: 9, timezone: Oslo}\nstore:", r"unknown `timezone`"),
        ("../runs", "data/cohort/runs", r"line 4: `store` is inside the cohort's folder"),
        ("age: 70", "age: 70,5", r"line 6: `profiles` has a key with no value"),
        (GOOD, "", r"holds no settings"),
    ],
)
def test_a_fault_is_named_with_its_line(load, old, new, message):
    with pytest.raises(OptionError, match=message):
        load(GOOD.replace(old, new))


def test_a_code_page_is_not_guessed(load):
    with pytest.raises(OptionError, match="line 7, is not UTF-8"):
        load(GOOD.encode("cp1252"))


def test_all_faults_come_at_once(load):
    with pytest.raises(OptionError) as caught:
        load(GOOD.replace("times", "time").replace("formula", "formual"))
    assert len(str(caught.value).splitlines()) == 3


@pytest.mark.parametrize("url", ["s3://key:hunter2@bucket/a", "https://127.0.0.1/a?sig=hunter2"])
def test_credentials_are_refused_unprinted(load, url):
    with pytest.raises(OptionError, match="must not hold credentials") as caught:
        load(GOOD.replace("data/cohort", url))
    assert "hunter2" not in str(caught.value)


def test_the_shipped_schema_is_current():
    shipped = (CONFIGS / "riskset.schema.json").read_text(encoding="utf-8")
    assert shipped == json_schema(), "Run: riskset schema > configs/riskset.schema.json"


def test_the_schema_takes_the_shipped_configs_and_no_misspelt_key():
    validator = jsonschema.Draft202012Validator(json.loads(json_schema()))
    for path in CONFIGS.glob("*.yaml"):
        validator.validate(YAML(typ="safe").load(path))
    example = (CONFIGS / "example.yaml").read_text(encoding="utf-8")
    assert not validator.is_valid(YAML(typ="safe").load(example.replace("band:", "bands:")))
