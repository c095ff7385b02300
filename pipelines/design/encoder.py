"""From columns to the design matrix, the same way on every partition and for every profile."""

import ast
import itertools
import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from copy import copy
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.code_column import CODES, CodeColumn
from riskset.pipelines.cohort.partitions import LazyColumns
from riskset.pipelines.cohort.rows import Columns, Partition, Rows
from riskset.pipelines.design.categories import Product, coding, products
from riskset.pipelines.design.expressions import (
    State,
    check_finite,
    evaluate,
    operands,
)
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.design.learning import key_of, labels_of, learn_codes, learn_factor
from riskset.pipelines.design.transforms import Range, basis
from riskset.pipelines.errors import LIMITS, OptionError, warn
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.readers.columns import side_by_side
from riskset.pipelines.readers.labels import absent_column, level_codes, with_codes

_SAMPLED_PARTITIONS = 4
_SAMPLED_ROWS = 1024
_MOST_TERMS = LIMITS["terms"]


class Design(NamedTuple):
    """The design matrix, rows by terms in any memory order, and the formula's offset."""

    x: Floats
    offset: Floats | None


class Encoder:
    """A formula with all that it learned from the cohort: levels, knots, centres and scales.

    `terms` names the design's columns, and `sources` the term of the formula that each comes from.
    `centre` is near the columns' means. It comes from a sample, and is for conditioning only.
    """

    def __init__(
        self, formula: Formula, state: State, layout: list[list[Product]], intercept: bool
    ) -> None:
        self.formula, self.state, self.layout, self.intercept = formula, state, layout, intercept
        self.columns = formula.columns
        self.has_offset = bool(formula.offsets)
        self.terms = ["Intercept"] * intercept
        self.sources = ["1"] * intercept
        for term, parts in zip(formula.terms, layout, strict=True):
            for product in parts:
                labels = [self._labels(*factor) for factor in reversed(product)]
                if len(self.terms) + np.prod([len(each) for each in labels]) > _MOST_TERMS:
                    raise OptionError(f"`formula` expands to over {_MOST_TERMS:,} terms.")
                self.terms += [":".join(reversed(names)) for names in itertools.product(*labels)]
            self.sources += [":".join(term)] * (len(self.terms) - len(self.sources))
        self._first_code, self._codes = len(self.terms), state.get(CODES, {}).get("codes", [])
        self.terms += [f"codes[{code}]" for code in self._codes]
        self.sources += [CODES] * len(self._codes)
        self.centre = np.zeros(len(self.terms))
        # The places of `terms` among all that the formula expands to.
        self.kept = list(range(len(self.terms)))
        self._expanded = len(self.terms)

    def keeping(self, which: Iterable[int]) -> "Encoder":
        """The encoder of only these terms, in their own order. Profiles need the same columns."""
        narrowed, chosen = copy(self), sorted(map(int, which))
        narrowed.centre = self.centre[chosen]
        for name in ("terms", "sources", "kept"):
            setattr(narrowed, name, [getattr(self, name)[j] for j in chosen])
        return narrowed

    @property
    def n_codes(self) -> int:
        """How many of `terms`, which are the last ones, are sparse codes."""
        return len(self.kept) - bisect_left(self.kept, self._first_code)

    def without_codes(self) -> "Encoder":
        """The encoder of the other terms."""
        if CODES not in self.columns:
            return self
        narrowed = self.keeping(range(len(self.terms) - self.n_codes))
        narrowed.columns = self.columns[:-1]
        return narrowed

    def sparse(self, columns: Columns | pd.DataFrame) -> Ragged:
        """The terms that are codes, not centred. A code that the fit never saw is left out."""
        column = _code_column(columns)
        kept = np.array(self.kept[len(self.kept) - self.n_codes :], int) - self._first_code
        place = np.full(len(self._codes) + 1, -1)
        place[kept] = np.arange(kept.size)
        return column.matrix.renumbered(place[column.places_among(self._known_codes)], kept.size)

    @property
    def _known_codes(self) -> pd.Index:
        return pd.Index(self._codes, object)

    def term_parts(self) -> dict[str, dict[str, dict[str, str]]]:
        """By part of the formula, all its terms, each with the suffix that it gives each factor."""
        found: dict[str, dict[str, dict[str, str]]] = {}
        for term, parts in zip(self.formula.terms, self.layout, strict=True):
            own = found[":".join(term)] = {}
            for product in parts:
                labels = [[(f[0], text) for text in self._labels(*f)] for f in reversed(product)]
                for pairs in itertools.product(*labels):
                    name = ":".join(text for _, text in reversed(pairs))
                    own[name] = {factor: text.removeprefix(factor) for factor, text in pairs}
        return found

    def factor_values(self, name: str, columns: Mapping[str, Any]) -> Any:
        """A factor in each row: its number, the place of its level, or what a curve is of."""
        node, learned = self.formula.factors[name], self.learned(name)
        if "contrast" not in learned:
            return evaluate(operands(node)[0] if "labels" in learned else node, columns, self.state)
        inner = node if isinstance(node, ast.Name) else operands(node)[0]
        return level_codes(key_of(inner), labels_of(inner, columns, self.state), learned["levels"])

    def terms_at(self, which: Iterable[int], columns: Columns) -> Floats:
        """Some terms, not centred, from just the columns that they read."""
        return self.keeping(which)._terms(columns, len(next(iter(columns.values()))))

    @classmethod
    def fit(
        cls,
        formula: Formula,
        rows: Rows,
        *,
        intercept: bool = False,
        bounds: Mapping[str, Range] | None = None,
    ) -> "Encoder":
        """Learn from all of `rows`. Splines also cover the range that `bounds` gives a column."""
        if intercept and not formula.has_intercept:
            raise OptionError("This model needs its intercept: remove the 0 or -1 from `formula`.")
        rows.notes += [warn(note) for note in formula.notes if note not in rows.notes]
        # The copies of an imputed cohort take the first one's knots, centres and levels.
        shared = {} if rows.cohort._shared is None else rows.cohort._shared
        state: State = dict(shared.get(tuple(formula.factors), {}))
        for node in formula.factors.values():
            learn_factor(node, rows, state, bounds or {}, whole=True)
        shared.setdefault(tuple(formula.factors), dict(state))
        kinds = {name: state.get(key_of(node), {}) for name, node in formula.factors.items()}
        layout = products(formula.terms, {name for name in kinds if "contrast" in kinds[name]})
        means = learn_codes(rows, state) if formula.has_codes else np.empty(0)
        encoder = cls(formula, state, layout, intercept)
        encoder.centre[encoder._first_code :] = means
        if formula.terms:
            sums, counts = _thinned(rows).then(_sample_sums, encoder.without_codes()).sum()
            encoder.centre[: encoder._first_code] = sums / np.maximum(counts, 1)
            encoder.centre[: int(intercept)] = 0
        return encoder

    def encode(
        self, columns: Columns | pd.DataFrame, n: int | None = None, *, writable: bool = True
    ) -> Design:
        """The design, not centred. `n` gives its rows where there is no column to tell.

        Unless it must be `writable`, it may be a view of the columns.
        """
        for name in self.columns:
            if name not in columns:
                raise absent_column(name, [str(known) for known in columns], "profiles")
        if isinstance(columns, pd.DataFrame):
            n, columns = len(columns), {name: columns[name] for name in self.columns}
        elif columns:
            n = len(next(iter(columns.values()))) if n is None else n
        design = self._design(columns, n or 0)
        if writable and not design.x.flags.writeable:
            design = design._replace(x=np.array(design.x, order="K"))
        with np.errstate(all="ignore"):
            totals = np.ones(len(design.x)) @ design.x
        for j in np.flatnonzero(~np.isfinite(totals)):
            check_finite(self.sources[j], design.x[:, j])
        if design.offset is not None:
            check_finite(" + ".join(self.formula.offsets), design.offset)
        return design

    def _design(self, columns: Mapping[str, Any], n: int) -> Design:
        if not n:
            return Design(np.zeros((0, len(self.terms))), np.zeros(0) if self.has_offset else None)
        factors = self.formula.factors
        offsets = [evaluate(factors[name], columns, self.state) for name in self.formula.offsets]
        offset = np.sum(offsets, axis=0) if offsets else None
        return Design(self._terms(columns, n), offset)

    def _terms(self, columns: Mapping[str, Any], n: int) -> Floats:
        plain = not self.state and self.terms == self.columns
        if plain and (view := side_by_side([columns[c] for c in self.terms])) is not None:
            return view
        x = np.empty((len(self.terms), n))
        rows, first = dict(zip(self.kept, x, strict=True)), int(self.intercept)
        if self.intercept and 0 in rows:
            rows[0][:] = 1
        found: dict[tuple[str, bool], Any] = {}
        with np.errstate(all="ignore"):
            for product in itertools.chain.from_iterable(self.layout):
                own = range(first, first + math.prod(len(self._labels(*f)) for f in product))
                first = own.stop
                if rows.keys().isdisjoint(own):
                    continue
                for factor in product:
                    if factor not in found:
                        found[factor] = self._values(*factor, columns)
                each = itertools.product(*(found[factor] for factor in reversed(product)))
                for j, parts in zip(own, each, strict=True):
                    if j in rows:
                        rows[j][:] = reduce(np.multiply, parts)
        if self.n_codes:
            x[-self.n_codes :] = self.sparse(columns).dense().T
        return x.T

    @cached_property
    def _codings(self) -> dict[tuple[str, bool], tuple[list[str], Floats]]:
        factors = {factor for parts in self.layout for product in parts for factor in product}
        learned = {name: self.learned(name) for name, _ in factors}
        return {f: coding(learned[f[0]], f[1]) for f in factors if "contrast" in learned[f[0]]}

    def learned(self, name: str) -> dict[str, Any]:
        """What the cohort decided about a factor, such as its levels or its knots."""
        return self.state.get(key_of(self.formula.factors[name]), {})

    def _labels(self, name: str, reduced: bool) -> list[str]:
        if (name, reduced) in self._codings:
            return [name + label for label in self._codings[name, reduced][0]]
        return [f"{name}[{label}]" for label in self.learned(name).get("labels", ())] or [name]

    def _values(self, name: str, reduced: bool, columns: Mapping[str, Any]) -> Any:
        """The columns of one factor."""
        node, learned = self.formula.factors[name], self.learned(name)
        if "contrast" in learned:
            return self._codings[name, reduced][1].take(self.factor_values(name, columns), axis=1)
        if "labels" in learned:
            x = evaluate(operands(node)[0], columns, self.state)
            return basis(name, learned, check_finite(name, x))
        return [evaluate(node, columns, self.state)]

    def to_json(self) -> dict[str, Any]:
        """All that `from_json` needs."""
        codes = {
            key: [
                [code, str(level)]
                for level in learned.get("levels", ())
                for code in getattr(level, "codes", ())
            ]
            for key, learned in self.state.items()
        }
        return {
            "formula": self.formula.text,
            "state": self.state,
            "codes": {key: pairs for key, pairs in codes.items() if pairs},
            "layout": [[[list(f) for f in product] for product in term] for term in self.layout],
            "intercept": self.intercept,
            "centre": self.centre.tolist(),
        } | ({"kept": self.kept} if len(self.kept) < self._expanded else {})

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Encoder":
        """The encoder that gave `saved`."""
        layout = [[[(n, r) for n, r in product] for product in term] for term in saved["layout"]]
        state = dict(saved["state"])
        for key, pairs in saved.get("codes", {}).items():
            state[key] = state[key] | {"levels": with_codes(state[key]["levels"], pairs)}
        encoder = cls(Formula.stored(saved["formula"]), state, layout, saved["intercept"])
        encoder = encoder.keeping(saved.get("kept", encoder.kept))
        encoder.centre = np.array(saved["centre"], float)
        return encoder


def _code_column(columns: Columns | pd.DataFrame) -> CodeColumn:
    column = columns[CODES]
    return column.array if isinstance(column, pd.Series) else column


def _thinned(rows: Rows) -> Deferred[Partition | None]:
    """A few partitions from all over the cohort, so that a sample does not cost a whole pass."""
    filled = np.flatnonzero(rows.partition_rows)
    chosen = filled[:: -(-filled.size // _SAMPLED_PARTITIONS)]
    return rows.some_partitions(np.isin(np.arange(len(rows.loaders)), chosen).tolist())


def _sample_sums(partition: Partition | None, encoder: Encoder) -> tuple[Any, Any]:
    if partition is None:
        return 0.0, 0
    size, columns = partition.time.size, partition.columns
    step = size // _SAMPLED_ROWS + 1
    if isinstance(columns, LazyColumns):
        columns = columns.every(step)
    else:
        columns = {name: columns[name][::step] for name in encoder.columns}
    x = encoder._design(columns, -(-size // step)).x
    finite = np.isfinite(x)
    return np.where(finite, x, 0).sum(axis=0), finite.sum(axis=0)
