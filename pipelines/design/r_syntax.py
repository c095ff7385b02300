"""Reading an expression with R's operators and precedence, into a Python syntax tree.

Python's own spellings stay valid where R gives them no other meaning. The tree's names are source
text, with their backticks, so that `ast.unparse` gives the expression in riskset's spelling.
"""

import ast
import keyword
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from riskset.pipelines.design.expressions import constant, refusal
from riskset.pipelines.design.r_functions import translated_call
from riskset.pipelines.errors import OptionError

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]*`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<number>(?:0[xX][\da-fA-F]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?(?![\w.]))
    |(?P<name>(?:[\w.]+:::?)?(?:[\w.]|[^\x00-\x7f\s])+)
    |(?P<symbol>%(?:in|/|\*)?%|\*\*|//|[<>=!]=|&&|\|\||\S)""",
    re.VERBOSE,
)
COMPARISONS: dict[str, Any] = {
    "<": ast.Lt,
    "<=": ast.LtE,
    ">": ast.Gt,
    ">=": ast.GtE,
    "==": ast.Eq,
    "!=": ast.NotEq,
}
# How tightly each operator binds, as in R's ?Syntax.
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_BINARY: dict[str, tuple[int, Any]] = {
    "|": (_OR, ast.BitOr),
    "&": (_AND, ast.BitAnd),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "%": (_PRODUCT, ast.Mod),
    "//": (_PRODUCT, ast.FloorDiv),
    "%%": (_SPECIAL, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    "%in%": (_SPECIAL, ast.In),
    ":": (_RANGE, range),
    "^": (_POWER, ast.Pow),
    "**": (_POWER, ast.Pow),
}
_UNARY: dict[str, tuple[int, Any]] = {
    "!": (_NOT, ast.Invert),
    "~": (_SIGN, ast.Invert),
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "Inf": math.inf}
_VARIABLES = {"T": True, "F": False, "pi": math.pi}
_MISSING = "Rows that lack a value are an error, or are left out with missing='drop'"
_ADVICE = {
    **dict.fromkeys(("&&", "and"), "Write & for and"),
    **dict.fromkeys(("||", "or"), "Write | for or"),
    "not": "Write ! for not",
    "=": "Write == to compare",
    "$": "Write the column's name alone, without its table",
    "[": "Choose rows with the cohort's `filters`, and name whole columns",
    **dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_"), _MISSING),
    **dict.fromkeys(("NULL", "None"), "Leave the argument out"),
}
_LONGEST_RANGE = 1000


class Token(NamedTuple):
    """A piece of a formula, and where it lies. The last one is of the kind "end"."""

    kind: str
    text: str
    start: int
    stop: int


def tokens_of(text: str) -> list[Token]:
    """The tokens of `text`."""
    found = [Token(str(m.lastgroup), m[0], *m.span()) for m in _TOKEN.finditer(text)]
    return [*found, Token("end", "", len(text), len(text))]


def unreadable(token: Token, advice: str = "") -> OptionError:
    """The error for a `token` that cannot stand where it does."""
    if token.kind == "end":
        return OptionError("`formula` is incomplete: check its brackets and its last term.")
    advice = advice or _ADVICE.get(
        token.text, "Check the operators and brackets, and put a name with symbols in backticks"
    )
    return OptionError(
        f"`formula` cannot have `{token.text[:80]}` at character {token.start + 1}. {advice}."
    )


class ExpressionReader:
    """Reads `tokens` from the place `at`. `is_column` gives None where it cannot tell."""

    def __init__(
        self, tokens: list[Token], at: int, is_column: Callable[[str], bool | None]
    ) -> None:
        self.tokens, self.at, self.is_column = tokens, at, is_column

    def operand(self) -> ast.expr:
        """One value, name, call or pair of brackets, with any sign before it."""
        token = self._take()
        if token.text in _UNARY:
            binding, operator = _UNARY[token.text]
            return ast.UnaryOp(operator(), self._expression(binding))
        if token.kind in ("number", "text"):
            return ast.Constant(_literal(token))
        if token.kind == "quoted":
            return ast.Name(token.text)
        if token.kind == "name":
            return self._named(token)
        if token.text == "[":
            return ast.List(self._arguments("]")[0])
        if token.text not in ("(", "{"):
            raise unreadable(token)
        items = self._arguments(")" if token.text == "(" else "}")[0]
        alone = len(items) == 1 and self.tokens[self.at - 2].text != ","
        return items[0] if alone else ast.Tuple(items)

    def _ahead(self, steps: int = 0) -> str:
        return self.tokens[min(self.at + steps, len(self.tokens) - 1)].text

    def _take(self) -> Token:
        token = self.tokens[self.at]
        if token.kind == "end":
            raise unreadable(token)
        self.at += 1
        return token

    def _expression(self, above: int = 0) -> ast.expr:
        """An operand, and all that operators which bind tighter than `above` join to it."""
        left = self.operand()
        while True:
            binding, operator = _BINARY.get(self._ahead(), (0, None))
            if above < _COMPARE and (link := self._comparison()):
                # R has no chains such as 40 < age < 60, so they can mean what they say.
                left = chain = ast.Compare(left, [], [])
                while link:
                    chain.ops.append(link)
                    chain.comparators.append(self._expression(_COMPARE))
                    link = self._comparison()
            elif binding > above:
                self._take()
                # Powers group from the right.
                left = _joined(left, operator, self._expression(binding - (binding == _POWER)))
            else:
                return left

    def _comparison(self) -> ast.cmpop | None:
        """Take the operator of a comparison, if one comes next."""
        if (self._ahead(), self._ahead(1)) == ("not", "in"):
            self.at += 2
            return ast.NotIn()
        if operator := (COMPARISONS | {"in": ast.In}).get(self._ahead()):
            self.at += 1
            return operator()
        return None

    def _named(self, token: Token) -> ast.expr:
        name = token.text.rpartition(":")[2]
        # NA may be sodium.
        if (name in _ADVICE or name in _CONSTANTS) and self.is_column(name):
            return ast.Name(f"`{name}`")
        if name in _ADVICE:
            raise unreadable(token)
        if self._ahead() == "(":
            self.at += 1
            return translated_call(name, *self._arguments(")", named=True))
        if not name.strip("."):
            raise unreadable(token, "`.` stands for all other columns only as a term of its own")
        if name in _CONSTANTS or (name in _VARIABLES and self.is_column(name) is False):
            return ast.Constant((_CONSTANTS | _VARIABLES)[name])
        plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
        return ast.Name(name if plain else f"`{name}`")

    def _arguments(self, close: str, named: bool = False) -> tuple[list[ast.expr], dict[str, Any]]:
        """What lies between the commas up to the bracket `close`: by position, and by name."""
        positional: list[ast.expr] = []
        keywords: dict[str, ast.expr] = {}
        while self._ahead() != close:
            if named and self.tokens[self.at].kind == "name" and self._ahead(1) == "=":
                key, self.at = self.tokens[self.at], self.at + 2
                if key.text in keywords:
                    raise unreadable(key, "Give each argument once")
                keywords[key.text] = self._expression()
            else:
                positional.append(self._expression())
            if self._ahead() != close and (token := self._take()).text != ",":
                raise unreadable(token)
        self.at += 1
        return positional, keywords


def _literal(token: Token) -> Any:
    text = token.text.removesuffix("L")
    try:
        # Python refuses 007, which is 7 in R.
        return int(text) if text.isdecimal() else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        raise unreadable(token) from None


def _joined(left: ast.expr, operator: Any, right: ast.expr) -> ast.expr:
    if operator is ast.In:
        return ast.Compare(left, [ast.In()], [translated_call("c", [right], {})])
    if operator is not range:
        return ast.BinOp(left, operator(), right)
    first, last = constant(left), constant(right)
    if not (
        isinstance(first, int) and isinstance(last, int) and abs(last - first) < _LONGEST_RANGE
    ):
        raise refusal(right, f"a range such as 1:3 takes up to {_LONGEST_RANGE:,} whole numbers")
    step = 1 if first <= last else -1
    return ast.List([ast.Constant(value) for value in range(first, last + step, step)])
