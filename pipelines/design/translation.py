"""From a formula as an R user types it to the one spelling that is evaluated and stored."""

import ast
from collections.abc import Collection
from functools import cached_property
from itertools import pairwise, takewhile
from typing import Any

from riskset.pipelines.cohort.cohort import ROLES, Cohort
from riskset.pipelines.design.r_syntax import (
    COMPARISONS,
    ExpressionReader,
    Token,
    tokens_of,
    unreadable,
)
from riskset.pipelines.errors import OptionError
from riskset.pipelines.readers.labels import absent_column, find_column

_LOGICAL = {*COMPARISONS, "&", "&&", "||", "!"}
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")


class Translation:
    """A formula's `text` with its expressions respelled, and with `.` written out.

    `.` is every column of `cohort` that has no role in it, and is not among those `reserved`.
    """

    def __init__(self, source: str, cohort: Cohort | None, reserved: Collection[Any]) -> None:
        self.source, self.cohort, self.reserved = source, cohort, reserved
        self.tokens = tokens_of(source)
        self.has_dot = any(token.text == "." for token in self.tokens)
        if any(token.text == "~" for token in self._level(0)):
            raise OptionError(
                "`formula` is the right-hand side only. The outcome belongs to the cohort: for"
                ' Surv(time, status) ~ age, write Cohort(data, time="time", status="status") and'
                ' the formula "age".'
            )
        self.text = self._written()

    def _written(self) -> str:
        pieces, at, done, depth = [], 0, 0, 0
        while (token := self.tokens[at]).kind != "end":
            if self._starts_expression(at):
                reader = ExpressionReader(self.tokens, at, self._is_column)
                piece, at = _as_factor(reader.operand(), token), reader.at
            else:
                depth += (token.text == "(") - (token.text == ")")
                piece, at = self._between_terms(at, depth), at + 1
            pieces += [self.source[done : token.start], piece]
            done = self.tokens[at - 1].stop
        return "".join(pieces)

    def _level(self, start: int) -> list[Token]:
        """The tokens from `start` to the bracket that closes around it, without nested ones."""
        found, depth = [], 0
        for token in self.tokens[start:]:
            depth += (token.text in _OPENING) - (token.text in _CLOSING)
            if depth < 0:
                break
            if depth == 0:
                found.append(token)
        return found

    def _starts_expression(self, at: int) -> bool:
        token = self.tokens[at]
        if token.text == "(":
            # Brackets group terms, unless they hold a condition such as (age > 60).
            return any(each.text in _LOGICAL for each in self._level(at + 1))
        return token.text == "{" or (token.kind == "name" and self.tokens[at + 1].text == "(")

    def _between_terms(self, at: int, depth: int) -> str:
        """A token that is in no expression: a column, a number, or an operator on terms."""
        token, after = self.tokens[at : at + 2]
        before = self.tokens[at - 1].text if at else "+"
        alone = not depth and after.text in ("+", "-", "")
        if token.text in _LOGICAL:
            raise unreadable(token, "Put a condition inside I(), as in I(age > 60 & sex == 'F')")
        if "|" in (token.text, after.text):
            raise unreadable(
                token if token.text == "|" else after,
                "There are no random effects: `strata` and `cluster` are options of the model."
                " For either of two conditions, write I(a | b)",
            )
        if token.text in ("$", "[", "="):
            raise unreadable(token)
        if token.text == "%in%":
            if not self._is_one_term(at + 1):
                raise unreadable(
                    token, "For a condition, write I(x %in% c(1, 2)), and for nesting, a / b"
                )
            return ":"
        if token.kind == "number" or token.text in ("%%", "%/%"):
            is_order = before in ("^", "**") and token.text.isdecimal()
            is_intercept = token.text in ("0", "1") and alone and before in ("+", "-")
            is_idle = token.text == "1" and before in ("+", "(") and after.text in ("+", "-", ")")
            if not (is_order or is_intercept or is_idle):
                raise unreadable(
                    token,
                    "Put arithmetic inside I(), as in I(age / 10). Outside it, a number is the"
                    " order of interactions, or a 0 or 1 that stands alone for the intercept",
                )
        elif token.text == ".":
            # Formulaic cannot take thousands of terms in one pair of brackets.
            return self._others if alone and before == "+" else f"({self._others})"
        elif self.has_dot and token.kind in ("name", "quoted"):
            # `. - Age` must remove `age`, and a misspelt name must not leave it in.
            name = token.text.strip("`")
            if column := find_column(name, self._columns):
                return f"`{column}`"
            if before == "-":
                raise absent_column(name, self._columns)
        return f"`{token.text}`" if token.kind == "name" and token.text[0] == "." else token.text

    def _is_one_term(self, start: int) -> bool:
        """Whether only columns and calls, joined by colons, come before the next operator."""
        ends = ("+", "-", "*", "/", "%in%", "")
        chain = takewhile(lambda token: token.text not in ends, self._level(start))
        # A closing bracket stands for its pair, which is a call if it follows a name.
        return not any(
            token.text == "."
            or token.kind in ("number", "text")
            or (token.text == ")" and (before.kind != "name" or before.text == "c"))
            for before, token in pairwise([self.tokens[start - 1], *chain])
        )

    def _is_column(self, name: str) -> bool | None:
        return name in self._columns if isinstance(self.cohort, Cohort) else None

    @cached_property
    def _columns(self) -> dict[str, None]:
        if not isinstance(self.cohort, Cohort):
            raise OptionError("`formula` needs a riskset.Cohort to tell which columns are meant.")
        return dict.fromkeys(self.cohort.columns)

    @cached_property
    def _others(self) -> str:
        columns = self._columns
        named = [*(getattr(self.cohort, role) for role in ROLES), *self.reserved]
        named += [*self.cohort._outcome_columns, *self.cohort._reserved] if self.cohort else []
        taken = {find_column(name, columns) for name in named if isinstance(name, str)}
        others = [name for name in columns if name not in taken]
        if any("`" in name or not name for name in others):
            raise OptionError(
                "`.` in `formula` takes in a column whose name is empty or has a backtick."
                " Rename it, or list the columns."
            )
        return " + ".join(f"`{name}`" for name in others) or "1"


def _as_factor(node: ast.expr, first: Token) -> str:
    text = ast.unparse(node)
    if first.text == "{":
        return f"{{{text}}}"
    return text if isinstance(node, ast.Call) else f"I({text})"
