"""The section `cohort` of a config: a table to read, or dated records to build one from."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel

from riskset.pipelines.building.build import COHORT_OPTIONS


def cohort_keys(section: BaseModel, resolve: Callable[[str], str], out: str) -> dict[str, Any]:
    """The section's keys, with paths `resolve`d. A build goes to `out` unless it names a folder."""
    keys = dict(section)
    build, impute = keys.pop("build"), keys.pop("impute")
    imputing = {"impute": dict(impute)} if impute else {}
    if build is None:
        return (
            keys
            | imputing
            | {name: keys[name] and resolve(keys[name]) for name in ("source", "codes")}
        )
    rules = dict(build)
    rules["source"], rules["out"] = _paths(rules["source"], resolve), resolve(rules["out"] or out)
    rules["index"] = _code_list(rules["index"], resolve)
    for name in ("outcomes", "covariates"):
        own = {key: _code_list(each, resolve) for key, each in (rules[name] or {}).items()}
        rules[name] = own or rules[name]
    return {"build": rules} | imputing | {name: keys[name] for name in COHORT_OPTIONS}


def source_paths(keys: Mapping[str, Any]) -> list[str]:
    """Where a cohort's rows or records are read from."""
    found: list[str] = []
    _paths(keys["build"]["source"] if "build" in keys else keys["source"], found.append)
    return found


def _paths(given: Any, change: Callable[[str], Any]) -> Any:
    if isinstance(given, Mapping):
        return {key: _paths(each, change) for key, each in given.items()}
    return [_paths(each, change) for each in given] if isinstance(given, list) else change(given)


def _code_list(events: Any, resolve: Callable[[str], str]) -> Any:
    if isinstance(events, Mapping) and isinstance(events.get("codes"), str):
        return {**events, "codes": resolve(events["codes"])}
    return events
