"""The interface of whichever riskset is on the path, as JSON.

interface-0.1.0.json is what this printed for that release. Users' programs rely on it,
so it is never made again.
"""

import inspect
import json

import typer

import riskset
from riskset.flows.cli.main import app
from riskset.flows.config.schema import json_schema
from riskset.flows.orchestration import refit_flow
from riskset.pipelines.models import MODELS, fit_class


def interface():
    return {"python": dict(python()), "commands": dict(commands()), "config": dict(config())}


def python():
    things = {name: getattr(riskset, name) for name in riskset.__all__}
    things |= {f"curves.{name}": getattr(riskset.curves, name) for name in riskset.curves.__all__}
    things["refit_flow"] = refit_flow.fn
    for name, thing in things.items():
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        yield name, None if is_error else arguments(thing)
    classes = {"Cohort": riskset.Cohort, "Fit": riskset.Fit}
    for owner, kind in (classes | {f"{model}()": fit_class(model) for model in MODELS}).items():
        for name, member in inspect.getmembers(kind):
            if not name.startswith("_"):
                yield f"{owner}.{name}", arguments(member)


def arguments(thing):
    """Each argument's kind, its place if it can be passed by place, and its default if any."""
    if not callable(thing):
        return None
    found = {}
    for place, each in enumerate(inspect.signature(thing).parameters.values()):
        facts = found[each.name] = {"kind": each.kind.name.lower()}
        if each.kind <= each.POSITIONAL_OR_KEYWORD:
            facts["place"] = place
        if each.default is not each.empty:
            facts["default"] = repr(each.default)
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            facts["required"] = True
    return found


def commands():
    root = typer.main.get_command(app)
    for name, command in {"riskset": root, **root.commands}.items():
        found, place = {}, 0
        for each in command.params:
            facts = {"required": True} if each.required else {"default": repr(each.default)}
            if each.param_type_name == "argument":
                found[f"argument {place}"], place = facts, place + 1
            else:
                found |= dict.fromkeys(each.opts, facts | {"takes_value": not each.is_flag})
        yield name, found


def config():
    """The keys of each section. Those of `predict` are also its options in Python."""
    schema = json.loads(json_schema())
    for name, section in {"top": schema, **schema["$defs"]}.items():
        found = {}
        for key, each in section["properties"].items():
            facts = found[key] = {"types": sorted(types(each, schema["$defs"]))}
            if key in section.get("required", ()):
                facts["required"] = True
            elif not isinstance(each.get("default"), dict):  # A section has its own entry.
                facts["default"] = repr(each.get("default"))
        yield name, found


def types(field, sections):
    if "anyOf" in field:
        return {kind for each in field["anyOf"] for kind in types(each, sections)}
    if "$ref" in field:
        return types(sections[field["$ref"].rpartition("/")[2]], sections)
    return {field.get("type", "any")}


if __name__ == "__main__":
    groups = []
    for group, entries in interface().items():
        lines = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        groups.append(f' "{group}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(groups) + "\n}")
