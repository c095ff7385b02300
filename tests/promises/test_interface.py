"""Programs, commands and configs that were written for a release keep working."""

import json
import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import pytest
from promises.interface import interface

RELEASED = json.loads((Path(__file__).parent / "interface-0.1.0.json").read_text("utf-8"))


def breaks(released, now):
    """What a user of the `released` names would trip on. Optional additions are not among it."""
    for name, arguments in released.items():
        if name not in now or (arguments is None) != (now[name] is None):
            yield f"{name} is gone"
        elif arguments is not None:
            for argument in arguments | now[name]:
                if problem := change(arguments.get(argument), now[name].get(argument)):
                    yield f"{name}: {argument} {problem}"


def change(old, new):
    if new is None:
        return "is gone"
    if new.get("required") and not (old or {}).get("required"):
        return "is now required"
    for fact, value in (old or {}).items():
        if fact == "types":
            kept = "any" in new[fact] or set(value) <= set(new[fact])
        else:
            wider = value == "keyword_only" and new[fact] == "positional_or_keyword"
            kept = fact == "required" or wider or new.get(fact) == value
        if not kept:
            return f"had the {fact} {value}, and has {new.get(fact)}"
    return None


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.parametrize("group", RELEASED)
def test_the_released_interface_is_kept(group, today):
    assert list(breaks(RELEASED[group], today[group])) == []


@pytest.mark.parametrize(
    ("group", "name", "argument", "facts", "expected"),
    [
        ("python", "fine_gray", "periods", {"kind": "keyword_only", "default": "None"}, None),
        ("python", "fine_gray", "periods", {"required": True}, "is now required"),
        ("python", "fine_gray", "link", {"default": "'logit'"}, "had the default 'cloglog'"),
        ("python", "fine_gray", "cause", {"place": 3}, "had the place 2"),
        ("python", "fine_gray", "cause", {"kind": "keyword_only"}, "had the kind positional"),
        ("python", "Cohort.split", "seed", None, "is gone"),
        ("commands", "run", "--force", None, "is gone"),
        ("config", "Dask", "timeout", {"default": "60"}, "had the default 30"),
        ("config", "fine_gray", "strata", {"types": ["string"]}, "had the types"),
    ],
)
def test_an_addition_passes_and_a_change_does_not(group, name, argument, facts, expected):
    changed = deepcopy(RELEASED[group])
    old = changed[name].pop(argument, {})
    if facts:
        changed[name][argument] = old | facts
    found = list(breaks(RELEASED[group], changed))
    assert [expected in each for each in found] == [True] * (expected is not None)


def test_importing_riskset_and_asking_for_help_load_no_heavy_library():
    program = (
        "import sys, riskset; from riskset.flows.cli.main import invoke; invoke(['--help']);"
        "assert 'fine_gray' in dir(riskset);"
        "sys.exit(str({'numpy', 'pandas', 'pydantic', 'prefect'} & set(sys.modules) or '') or 0)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
