"""Writes docs/api.md, and the variables in docs/store.md: `python tests/docs/write_api.py`."""

import inspect
import re
import textwrap
from pathlib import Path

import riskset
from riskset.flows.config.signatures import _described
from riskset.pipelines.models import MODELS, fit_class
from riskset.pipelines.results.store.reference import with_variables

PAGE = Path(__file__).parents[2] / "docs" / "api.md"
STORE_PAGE = PAGE.with_name("store.md")

INTRODUCTION = """\
# API reference

Every public name of `riskset`. Work runs on the active `distributed.Client`, or else on local
threads. [Choosing a model](choosing-a-model.md) compares the models, and
[Stored runs](store.md#variables) lists the variables of every dataset.

This page is made from the docstrings, by `python tests/docs/write_api.py`."""

SECTIONS = {
    "Cohorts": ["Cohort", "build_cohort", "impute", "simulate", "sample_case_base"],
    "Models": list(MODELS),
    "Fits": ["Fit"],
    "Incidence from curves": ["cumulative_incidence", "curves"],
    "Plots and stored runs": ["plot", "open_run", "load_fit", "history"],
    "Errors and warnings": ["RisksetError", "RisksetWarning"],
}


def reference():
    contents = ["| Section | Names |", "|---|---|"]
    contents += [
        f"| {title} | {', '.join(map(link, names))} |" for title, names in SECTIONS.items()
    ]
    parts = [INTRODUCTION, "\n".join(contents)]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names:
            parts += entry(name, getattr(riskset, name))
    return "\n\n".join(parts) + "\n"


def store_page():
    for model in MODELS:
        fit_class(model)  # A model declares its own variables when it is imported.
    return with_variables(STORE_PAGE.read_text(encoding="utf-8"))


def link(name):
    return f"[`{name}`](#{name.lower()})"


def entry(name, thing):
    yield f"### `{name}`"
    if inspect.ismodule(thing):
        yield from prose(thing)
        for each in thing.__all__:
            yield from member(name, each, getattr(thing, each))
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield from prose(thing)
    elif inspect.isclass(thing):
        if thing is not riskset.Fit:  # Only models make fits.
            yield call(f"riskset.{name}", thing)
        yield from prose(thing)
        for each, method in members(thing):
            yield from member(name.lower(), each, method)
    else:
        yield call(f"riskset.{name}", thing)
        yield from prose(thing)
        if name in MODELS:
            yield from result(name)


def result(model):
    """What a model's fit has beyond `Fit`."""
    kind = fit_class(model)
    yield "#### Its fit"
    yield from prose(kind)
    shared = riskset.Fit._predict_options()
    if own := [each for name, each in kind._predict_options().items() if name not in shared]:
        listed = ", ".join(f"`{argument(each)}`" for each in own)
        yield f"Options of `predict` for this model: {listed}."
    homes = {}
    for name, _ in members(kind):
        homes.setdefault(home(name, kind), []).append(name)
    own_methods = homes.pop(model, [])
    inherited = [f"`{'`, `'.join(names)}` as in {link(other)}" for other, names in homes.items()]
    yield f"It has {'; and '.join(inherited)}."
    for name in own_methods:
        yield from member("fit", name, getattr(kind, name))


def home(name, kind):
    """The first entry whose fits have this member with the same words."""
    kinds = {"Fit": riskset.Fit} | {model: fit_class(model) for model in MODELS}
    words = inspect.getdoc(getattr(kind, name))
    return next(
        entry
        for entry, other in kinds.items()
        if hasattr(other, name) and inspect.getdoc(getattr(other, name)) == words
    )


def members(kind):
    return [
        (name, each)
        for name, each in inspect.getmembers(kind)
        if not name.startswith("_") and (callable(each) or hasattr(each, "__get__"))
    ]


def member(owner, name, thing):
    yield f"#### `{owner}.{name}`"
    if callable(thing):
        yield call(f"{owner}.{name}", thing)
    yield from prose(thing)


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    line = f"{name}{inspect.Signature(bare)}".replace("'", '"')
    # Break only between arguments.
    lines = textwrap.wrap(re.sub(r"(?<!,) ", "\0", line), 100, subsequent_indent="    ")
    return "```text\n{}\n```".format("\n".join(lines).replace("\0", " "))


def argument(parameter):
    return str(parameter.replace(annotation=parameter.empty))


def prose(thing):
    """A docstring's paragraphs, with its arguments as a table. Examples are left out."""
    docstring = inspect.getdoc(thing)
    assert docstring, f"{thing} has no docstring"
    for paragraph in docstring.split("\n\n"):
        head, _, body = paragraph.partition("\n")
        if head == "Args:":
            yield table(_described(paragraph))
        elif head == "Returns:":
            yield "**Returns:** " + textwrap.dedent(body)
        elif head != "Examples:":
            yield paragraph


def table(meanings):
    names = {}
    for name, meaning in meanings.items():
        names.setdefault(meaning, []).append(f"`{name}`")
    rows = [
        "| {} | {} |".format(", ".join(alike), meaning.replace("|", r"\|"))
        for meaning, alike in names.items()
    ]
    return "\n".join(["| Argument | Meaning |", "|---|---|", *rows])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
    STORE_PAGE.write_text(store_page(), encoding="utf-8")
