"""A formula's terms as a reader knows them: a variable with its levels, and its reference."""

import ast
import json
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import xarray as xr

from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import called, columns_in, operands
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.design.periods import Periods
from riskset.pipelines.display.words import Words, natural_order

_CURVES = {"bs": "spline", "ns": "spline", "cr": "spline", "poly": "polynomial"}


class Line(NamedTuple):
    """One coefficient, or without a `term` a reference level.

    `cell` has its level of each factor, with None for a number. `period` counts from 0.
    """

    label: str
    term: str | None
    cell: tuple[int | None, ...] = ()
    period: int | None = None


class Effect(NamedTuple):
    """One part of a formula. A `curve` has no lines, since its coefficients mean nothing alone."""

    source: str
    factors: tuple[str, ...]
    label: str
    terms: list[str]
    lines: list[Line]
    curve: bool = False

    @property
    def key(self) -> tuple[str, ...]:
        """What tells it from every other effect."""
        return self.source, *self.terms

    @property
    def reference(self) -> Line | None:
        """The level that the others are compared with."""
        return next((line for line in self.lines if line.term is None), None)

    def name(self, line: Line) -> str:
        """What a line is called away from its heading."""
        against = f" vs {self.reference.label}" if self.reference else ""
        return f"{self.label}: {line.label}{against}" if line.label else self.label

    def placed(self, line: Line) -> tuple[str, str]:
        """The heading that a line needs in a plot, if any, and its name under that."""
        if sum(each.term is not None for each in self.lines) == 1 and len(self.name(line)) < 60:
            return "", self.name(line)
        against = f", vs {self.reference.label}" if self.reference else ""
        return (self.label + against, line.label) if line.label else ("", self.label)


def encoders_in(dataset: xr.Dataset) -> list[Encoder]:
    """Those of a regression's formulas."""
    state = json.loads(dataset.attrs.get("state", "{}"))
    saved = state.get("terms") or [state] * ("encoder" in state)
    return [Encoder.from_json(each["encoder"]) for each in saved]


def effects_in(dataset: xr.Dataset, words: Words, cause: int | None = None) -> list[Effect]:
    """The effects of all causes, each once, or of the one at the place `cause`.

    Terms that no stored formula has are their own effects.
    """
    periods, encoders = Periods.stored_in(dataset), encoders_in(dataset)
    each_formula = [_effects(encoder, periods, words) for encoder in encoders]
    known = {"Intercept", *(t for own in each_formula for effect in own for t in effect.terms)}
    if cause is not None and len(encoders) > 1:
        each_formula = [each_formula[json.loads(dataset.attrs["state"])["terms_of_cause"][cause]]]
    # Two causes can code one interaction differently.
    effects = {effect.key: effect for own in each_formula for effect in own}
    found = list(effects.values())
    for term in (each for each in map(str, dataset.term.values) if each not in known):
        code = term.removeprefix("codes[").removesuffix("]")
        label = words.labels.get(term) or f"Code {words.level('codes', code)}"
        own = (CODES,), label if term.startswith("codes[") else words.column(term)
        found.append(Effect(term, *own, [term], [Line("", term, (None,))]))
    return found


def term_names(dataset: xr.Dataset, words: Words) -> dict[str, str]:
    """What each coefficient is called, in the order in which to show them."""
    names: dict[str, str] = {}
    for effect in effects_in(dataset, words):
        names |= {line.term: effect.name(line) for line in effect.lines if line.term}
        names |= {t: f"{effect.label}, {j}" for j, t in enumerate(effect.terms, 1) if effect.curve}
    return names


def in_words(formula: Formula, words: Words) -> list[str]:
    """The parts of a formula."""
    offsets = [operands(formula.factors[name])[0] for name in formula.offsets]
    return [
        *(_label(term, formula, words) for term in formula.terms),
        *["the recorded codes"] * formula.has_codes,
        *(f"an offset of {_factor_label(node, words)}" for node in offsets),
    ]


def _label(factors: tuple[str, ...], formula: Formula, words: Words) -> str:
    own = " × ".join(_factor_label(formula.factors[name], words) for name in factors)
    return words.labels.get(":".join(factors), own)


def _factor_label(node: Any, words: Words) -> str:
    function = called(node)
    if isinstance(node, ast.Name) or ast.unparse(node) in words.labels:
        return words.column(node.id if isinstance(node, ast.Name) else ast.unparse(node))
    if function in ("C", "I", "center", "scale", *_CURVES):
        how = (
            f" ({_CURVES[function]})" if function in _CURVES else ", per SD" * (function == "scale")
        )
        return _factor_label(node.args[0], words) + how
    if isinstance(getattr(node, "op", None), ast.Div) and isinstance(node.right, ast.Constant):
        return f"{_factor_label(node.left, words)}, per {ast.unparse(node.right)}"
    columns, shown = set(columns_in(node)), deepcopy(node)
    for each in ast.walk(shown):
        if words.discreet and isinstance(each, ast.Constant) and isinstance(each.value, str):
            each.value = "…"
        if isinstance(each, ast.Name):
            each.id = words.column(each.id) if each.id in columns else each.id.removeprefix("np.")
    return ast.unparse(shown).replace(" ** ", "^").replace(" == ", " = ")


def _effects(encoder: Encoder, periods: Periods, words: Words) -> list[Effect]:
    parts = encoder.term_parts()
    return [
        _effect(own, parts[":".join(own)], encoder, periods, words) for own in encoder.formula.terms
    ]


def _effect(
    factors: tuple[str, ...],
    parts: dict[str, dict[str, str]],
    encoder: Encoder,
    periods: Periods,
    words: Words,
) -> Effect:
    source, label = ":".join(factors), _label(factors, encoder.formula, words)
    terms = periods.names(list(parts))
    if any("labels" in encoder.learned(name) for name in factors):
        return Effect(source, factors, label, terms, [], curve=True)
    levels = {name: _levels(name, encoder, words) for name in factors}
    ranked = []
    for term, suffixes in parts.items():
        own = [levels[n].get(suffixes.get(n), (0, None, suffixes.get(n, ""))) for n in factors]
        rank, cell, texts = zip(*own, strict=True)
        # A factor that is not compared with its reference says where the comparison holds.
        compared = [suffixes.get(n, "").startswith("[T.") for n in factors]
        where = {
            name: f"{_factor_label(encoder.formula.factors[name], words)} is {text}"
            for name, contrasted, j, text in zip(factors, compared, cell, texts, strict=True)
            if any(compared) and not contrasted and j is not None
        }
        text = " × ".join(t for n, t in zip(factors, texts, strict=True) if t and n not in where)
        text += f", where {' and '.join(where.values())}" * bool(where)
        ranked += [(rank, each) for each in _by_period(Line(text, term, cell), periods)]
    used = {line.cell[0] for _, line in ranked}
    if len(factors) == 1 and None not in used:
        unused = {level for level in levels[factors[0]].values() if level[1] not in used}
        ranked += [((rank,), Line(text, None, (j,))) for rank, j, text in unused]
    return Effect(
        source, factors, label, terms, [line for _, line in sorted(ranked, key=lambda r: r[0])]
    )


def _levels(name: str, encoder: Encoder, words: Words) -> dict[str | None, tuple[int, int, str]]:
    """By a term's suffix: where to show its level, the level's place, and its words.

    A term that leaves the factor out, and so has no suffix, holds at the reference.
    """
    learned = encoder.learned(name)
    levels = learned["levels"] if "contrast" in learned else []
    column = next(columns_in(encoder.formula.factors[name]))
    found: dict[str | None, tuple[int, int, str]] = {
        f"[{mark}{levels[j]}]": (rank, j, words.level(column, levels[j]))
        for rank, j in enumerate(natural_order(levels))
        for mark in ("", "T.")
    }
    if learned.get("contrast") in ("treatment", "SAS"):
        found[None] = found[f"[{levels[learned['reference']]}]"]
    return found


def _by_period(line: Line, periods: Periods) -> Iterator[Line]:
    if line.term is None or line.term not in periods.keys:
        yield line
        return
    names, labels = periods.names([line.term]), periods.labels(periods.keys[line.term])
    for j, (name, span) in enumerate(zip(names, labels, strict=True)):
        when = f"time {span.replace('-', '–')}"
        yield Line(f"{line.label}, {when}" if line.label else when.capitalize(), name, line.cell, j)
