"""Formulas. Their syntax is allow-listed, and what they compute is never handed to `eval`."""

import ast
import re
from collections.abc import Collection, Iterator
from typing import Any

from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.design.expressions import (
    check_factor,
    columns_in,
    is_logical,
    mask_quoted,
    parse_expression,
)
from riskset.pipelines.design.translation import Translation
from riskset.pipelines.errors import OptionError

Term = tuple[str, ...]
"""The factors of a term, by the names that formulaic gives them."""

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[-+()\[\]{}]""")
_COLUMN = re.compile(r"([^\W\d][\w.]*)|`([^`]+)`")
_LONE_POWER = re.compile(r"([\w.]+|`[^`]+`|[\w.]+\([^()]*\)) *(?:\^|\*\*) *[2-9]")
_HIGHEST_ORDER = 5
# Formulaic writes every product out before it drops those that repeat.
_MOST_PRODUCTS = 2**19
_TOO_DEEP = "`formula` nests too deeply. Write long sums outside brackets."


class Formula:
    """The right-hand side of a model, such as `age + sex + bs(bmi, df=4)`. "1" is the empty model.

    `text` is the formula in riskset's own spelling, with `.` written out as the columns of `cohort`
    that have no role and are not `reserved`. `terms` are in formulaic's order, `offsets` are the
    factors written as offset(...), and `factors` gives the syntax tree of each. `codes()` is in
    neither, and is the last of `columns`. `notes` say where
    the formula may not mean what its writer thinks.
    """

    def __init__(
        self, text: str, cohort: Cohort | None = None, reserved: Collection[Any] = ()
    ) -> None:
        if not isinstance(text, str) or not text.strip():
            raise OptionError('`formula` must be text, such as "age + sex", or "1" for no terms.')
        try:
            translation = Translation(text.strip().removeprefix("~"), cohort, reserved)
        except RecursionError:
            raise OptionError(_TOO_DEEP) from None
        self._read(translation.text.strip())
        # `. - id` removes nothing, and is what R would need.
        self.notes = [*([] if translation.has_dot else self._idle), *self._doubts()]

    def dense_only(self) -> "Formula":
        """This formula, for a model that takes no sparse codes."""
        if self.has_codes:
            raise OptionError("`codes()` is for Fine-Gray and Cox models and their paths.")
        return self

    @classmethod
    def stored(cls, text: str) -> "Formula":
        """The formula of a stored fit, whose `text` is read as it stands, in Python's precedence.

        Some fits were stored with their text as it was typed, and were fitted in that reading.
        """
        formula = cls.__new__(cls)
        formula._read(text)
        return formula

    def _read(self, text: str) -> None:
        self.text = text
        self.notes = []
        self._idle: list[str] = []
        self.factors: dict[str, ast.expr] = {}
        self.has_intercept, self.has_codes = True, False
        terms: dict[frozenset[str], Term] = {}
        # Formulaic's parser recurses on each +, so it is given one summand at a time.
        for sign, summand in _summands(text.strip().removeprefix("~")):
            if summand in ("0", "1"):
                self.has_intercept = (summand == "1") == (sign == "+")
                continue
            if summand == CODES:
                self.has_codes = sign == "+"
                continue
            before = len(terms)
            for term in self._expand(summand):
                if sign == "+":
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
            if sign == "-" and len(terms) == before:
                self._idle.append(
                    f"`- {summand}` removes no term from `formula`. Check its spelling, or for a"
                    " difference write I(a - b)."
                )
        ordered = sorted(terms.values(), key=len)
        self.factors = {name: self.factors[name] for term in ordered for name in term}
        self.offsets = [name for name, node in self.factors.items() if _is_offset(node)]
        if any(len(term) > 1 and set(term) & set(self.offsets) for term in ordered):
            raise OptionError("An offset cannot be part of an interaction in `formula`.")
        self.terms = [term for term in ordered if term[0] not in self.offsets]
        used = (column for node in self.factors.values() for column in columns_in(node))
        self.columns = list(dict.fromkeys(used)) + [CODES] * self.has_codes

    def _doubts(self) -> Iterator[str]:
        for sign, summand in _summands(self.text):
            if sign == "+" and (power := _LONE_POWER.fullmatch(summand)):
                yield (
                    f"`{summand}` in `formula` is `{power[1]}` itself, as in R. For a power, write"
                    f" I({summand})."
                )
        present = set(map(frozenset, self.terms))
        for term in self.terms:
            for name in term if len(term) > 1 else ():
                if is_logical(self.factors[name]) and frozenset(term) - {name} not in present:
                    yield (
                        f"In `{':'.join(term)}`, `{name}` counts as 0 or 1, so the term is zero"
                        " where it is false. R would fit that case too: for this, write C() in"
                        " place of I(). For the product alone, write I((condition) * x)."
                    )

    def _expand(self, summand: str) -> list[Term]:
        if plain := _COLUMN.fullmatch(summand):
            name = plain[1] or plain[2]
            self.factors[name] = ast.Name(name)
            return [(name,)]
        parsed, quoted = _parsed(summand)
        terms = [term for term in parsed if str(term) != "1"]
        return [tuple(self._factor(each, quoted) for each in term.factors) for term in terms]

    def _factor(self, factor: Any, quoted: dict[str, str]) -> str:
        """Record one of formulaic's factors, and give its name."""
        method = factor.eval_method.value
        if method == "literal":
            raise OptionError(f"`formula` has the bare value {factor.expr}. Use it inside I().")
        if method == "lookup":
            name = quoted.get(factor.expr, factor.expr)
            self.factors[name] = ast.Name(name)
        else:
            name = re.sub(
                r"\w+", lambda m: f"`{quoted[m[0]]}`" if m[0] in quoted else m[0], factor.expr
            )
            self.factors[name] = parse_expression(name)
        return name

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"


def _is_offset(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "offset"


def _summands(text: str) -> Iterator[tuple[str, str]]:
    """The parts of `text` between its outermost + and - signs, each with its sign."""
    depth, start, sign = 0, 0, "+"
    for token in _TOKEN.finditer(text):
        symbol = token[0]
        depth += (symbol in ("(", "[", "{")) - (symbol in (")", "]", "}"))
        if depth == 0 and symbol in ("+", "-"):
            if summand := text[start : token.start()].strip():
                yield sign, summand
            elif start:
                raise OptionError(
                    "`formula` has two signs in a row. Write a - b to remove the term b."
                )
            start, sign = token.end(), symbol
    if depth or not text[start:].strip():
        raise OptionError("`formula` is incomplete: check its brackets and its last term.")
    yield sign, text[start:].strip()


def _products(tokens: list[str]) -> int:
    """At most how many products a sum multiplies out to. Its `tokens` are used up."""
    total, product, last, joint = 0, 1, 1, ":"
    while tokens and (token := tokens.pop(0)) != ")":
        if token in ("+", "-"):
            total, product, joint = total + product, 1, ":"
        elif token in (":", "*", "/", "%in%"):
            joint = token
        elif token in ("**", "^"):
            product *= last ** (int(tokens.pop(0)) - 1)
        else:
            last = _products(tokens) if token == "(" else 1
            product = product * last + (0 if joint == ":" else product + last)
    return total + product


def _parsed(summand: str) -> tuple[list[Any], dict[str, str]]:
    """The terms that formulaic makes of a summand whose every token is allowed, and its names."""
    import formulaic
    from formulaic.parser.algos.tokenize import tokenize

    # Formulaic confuses quoted names that are alike, so it sees only stand-ins for them.
    masked, quoted = mask_quoted(summand)
    try:
        previous = ""
        for token in tokenize(masked):
            if token.kind is token.Kind.PYTHON:
                check_factor(parse_expression(token.token, quoted))
            elif previous in ("**", "^") and int(token.token) > _HIGHEST_ORDER:
                raise OptionError(f"`formula` may have interactions up to order {_HIGHEST_ORDER}.")
            previous = token.token
        if _products([token.token for token in tokenize(masked)]) > _MOST_PRODUCTS:
            raise OptionError(f"`formula` multiplies out to over {_MOST_PRODUCTS:,} products.")
        return list(formulaic.Formula(masked, _ordering="none")), quoted
    except OptionError:
        raise
    except RecursionError:
        raise OptionError(_TOO_DEEP) from None
    except Exception:
        raise OptionError(
            f"`formula` cannot be read at `{summand[:80]}`. Join terms with +, and put names with"
            " spaces or symbols in backticks."
        ) from None
