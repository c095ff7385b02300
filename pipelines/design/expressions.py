"""The small language inside a formula's terms: what it allows, and the value of an expression."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import DataError, OptionError, listing
from riskset.pipelines.readers.labels import canonical, level_codes, positions, rows_of

State = dict[str, dict[str, Any]]
"""What was learned from the cohort, under the text of the column or call that needs it."""

_FUNCTIONS: dict[str, Any] = {
    "I": np.positive,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    **{name: getattr(np, name) for name in ("sin", "cos", "floor", "ceil", "minimum", "maximum")},
    **{name: getattr(np, name) for name in ("tan", "tanh", "expm1", "sign", "trunc")},
    "round": np.rint,
    "ifelse": lambda test, yes, no: _or_undefined(np.where(test != 0, yes, no), test),
}
_ARGUMENTS = {"minimum": 2, "maximum": 2, "ifelse": 3}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_SPLINE = {"lower_bound": None, "upper_bound": None}
# The options of each call that learns from the cohort, in order, with their defaults.
TRANSFORMS: dict[str, dict[str, Any]] = {
    "center": {},
    "scale": {"center": True, "scale": True, "ddof": 1},
    "poly": {"degree": 1, "raw": False},
    "bs": {"df": None, "knots": None, "degree": 3, **_SPLINE, "extrapolation": None},
    "ns": {"df": None, "knots": None, **_SPLINE},
    "cr": {"df": None, "knots": None, **_SPLINE, "constraints": "center"},
    "C": {"contrasts": None, "levels": None},
}
_WHOLE_FACTORS = ("poly", "bs", "ns", "cr", "C", "offset")
_CONTRASTS = {
    **{f"contr.{name}": name for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")},
    **{name.title(): name for name in ("treatment", "sum", "helmert", "diff", "poly")},
}


def mask_quoted(text: str) -> tuple[str, dict[str, str]]:
    """`text` with a plain stand-in for each name in backticks, and what each stands for."""
    stand_ins: dict[str, str] = {}

    def mask(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        return stand_ins.setdefault(match[1], f"_quoted_{len(stand_ins)}_")

    masked = re.sub(r""""[^"]*"|'[^']*'|`([^`]*)`""", mask, text)
    return masked, {stand_in: name for name, stand_in in stand_ins.items()}


def parse_expression(text: str, masked: Mapping[str, str] | None = None) -> ast.expr:
    """The syntax tree of `text`, in which a name in backticks or with dots is one column."""
    source, quoted = mask_quoted(text) if masked is None else (text, masked)

    class Names(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return ast.Name(quoted.get(node.id, node.id))

        def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
            owner = self.visit(node.value)
            return ast.Name(f"{owner.id}.{node.attr}") if isinstance(owner, ast.Name) else node

    return Names().visit(ast.parse(f"({source})", mode="eval").body)


def called(node: ast.expr) -> str:
    """The name of the function that `node` calls, or nothing."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id.removeprefix("np.")
    return ""


def operands(node: ast.expr) -> list[ast.expr]:
    """The expressions over columns that `node` is computed from."""
    if isinstance(node, ast.Call):
        return node.args[:1] if called(node) in TRANSFORMS else node.args
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    return [node.operand] if isinstance(node, ast.UnaryOp) else []


def columns_in(node: ast.expr) -> Iterator[str]:
    """The columns that `node` uses."""
    if isinstance(node, ast.Name):
        yield node.id
    for operand in operands(node):
        yield from columns_in(operand)


def is_logical(node: ast.expr) -> bool:
    """Whether `node` is a condition, whose values R would call TRUE and FALSE."""
    if isinstance(node, ast.Call) and called(node) == "I" and node.args:
        return is_logical(node.args[0])
    return isinstance(getattr(node, "op", node), ast.Compare | ast.BitAnd | ast.BitOr | ast.Invert)


def check_factor(node: ast.expr) -> None:
    """Refuse a factor that has anything in it but columns, constants and the known functions."""
    _check(node, whole=True)
    if not any(columns_in(node)):
        raise refusal(node, "it uses no column")


def refusal(node: ast.expr, reason: str) -> OptionError:
    """The error for a part of a formula that is not allowed."""
    stop = "" if reason.endswith("?") else "."
    return OptionError(f"`formula` cannot have `{ast.unparse(node)[:80]}`: {reason}{stop}")


def _check(node: ast.expr, whole: bool = False) -> None:
    if isinstance(node, ast.Call):
        _check_call(node, whole)
    elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        if len(node.ops) > 1 or not isinstance(constant(node.comparators[0]), list):
            raise refusal(node, "`in` takes a list of values")
        return _check(node.left)
    elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        operators = node.ops if isinstance(node, ast.Compare) else [node.op]
        if not all(type(operator) in _OPERATORS for operator in operators):
            raise refusal(node, "this operator is not allowed")
    elif isinstance(node, ast.Constant):
        constant(node)
    elif isinstance(node, ast.List | ast.Tuple):
        raise refusal(node, "to compare with several values, write x %in% c(1, 2)")
    elif not isinstance(node, ast.Name):
        raise refusal(node, "only arithmetic, comparisons and the listed functions are allowed")
    for operand in operands(node):
        _check(operand)
    return None


def _check_call(node: ast.Call, whole: bool) -> None:
    name, known = called(node), [*_FUNCTIONS, *TRANSFORMS, "offset"]
    if name == "codes":
        raise refusal(node, "codes() takes nothing in its brackets, and stands alone after a +")
    if name not in known:
        raise refusal(
            node, f"the functions are {', '.join(known)}. Compute anything else in the data"
        )
    if name in _WHOLE_FACTORS and not whole:
        raise refusal(node, f"{name}() cannot stand inside another expression")
    if name in TRANSFORMS:
        options_of(node)
    elif node.keywords or len(node.args) != _ARGUMENTS.get(name, 1):
        raise refusal(node, "the number of arguments is wrong")


def constant(node: ast.expr) -> Any:
    """The number, text or list that `node` spells out."""
    if isinstance(node, ast.List | ast.Tuple):
        return [constant(item) for item in node.elts]
    negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
    if negated and isinstance(number := constant(operands(node)[0]), int | float):
        return -number
    value = node.value if isinstance(node, ast.Constant) else None
    if isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e308):
        return value
    raise refusal(node, "a finite number, a quoted text or a list of them belongs here")


def options_of(node: Any) -> dict[str, Any]:
    """The options of a transform's call, with their defaults."""
    defaults = TRANSFORMS[called(node)]
    given = dict(zip(defaults, node.args[1:], strict=False))
    given |= {keyword.arg: keyword.value for keyword in node.keywords}
    if len(given) != len(node.args) - 1 + len(node.keywords) or given.keys() - defaults.keys():
        raise refusal(node, f"it takes a column, then {', '.join(defaults) or 'nothing else'}")
    read = {"contrasts": _contrast}
    return defaults | {key: read.get(key, constant)(value) for key, value in given.items()}


def _contrast(node: Any) -> dict[str, Any]:
    """A contrast such as contr.treatment("F"), as its kind and its reference level."""
    kind = _CONTRASTS.get(called(node) or getattr(node, "id", ""))
    keywords = getattr(node, "keywords", [])
    given = [*getattr(node, "args", []), *(keyword.value for keyword in keywords)]
    named = all(keyword.arg in ("base", "reference") for keyword in keywords)
    if kind is None or not named or len(given) > (kind == "treatment"):
        others = ", ".join(name for name in _CONTRASTS if name.startswith("contr."))
        raise refusal(node, f'the contrasts are {others}, and contr.treatment("level")')
    return {"kind": kind, "base": constant(given[0]) if given else None}


def evaluate(node: Any, columns: Mapping[str, Any], state: State) -> Any:
    """The numbers that an allowed expression gives, which need not be finite."""
    if isinstance(node, ast.Name):
        if "levels" in state.get(node.id, ()):
            raise DataError(f"`formula` does arithmetic on `{node.id}`, which holds text.")
        return as_numbers(node.id, columns[node.id])
    if isinstance(node, ast.Constant):
        if isinstance(node.value, str):
            raise OptionError("`formula` may only compare quoted text with a column of text.")
        return np.float64(constant(node))
    if isinstance(node, ast.Compare):
        sides = operands(node)
        links = zip(sides, sides[1:], node.ops, strict=False)
        each = [_compare(left, right, op, columns, state) for left, right, op in links]
        return np.prod(np.broadcast_arrays(*each), axis=0, dtype=float)
    values = [evaluate(operand, columns, state) for operand in operands(node)]
    if called(node) in ("center", "scale"):
        learned = state[ast.unparse(node)]
        return (values[0] - learned["center"]) / learned["scale"]
    function = _FUNCTIONS.get(called(node), np.positive)
    with np.errstate(all="ignore"):
        result = (function if called(node) else _OPERATORS[type(node.op)])(*values)
    return _or_undefined(result, *values) if result.dtype == bool else result


def _or_undefined(truth: Any, *values: Any) -> Floats:
    # A comparison with NaN is false, which would hide the fault that made the NaN.
    return np.where(np.any(np.broadcast_arrays(*map(np.isnan, values)), axis=0), np.nan, truth)


def _compare(left: Any, right: Any, operator: Any, columns: Mapping[str, Any], state: State) -> Any:
    member = isinstance(operator, ast.In | ast.NotIn)
    if isinstance(left, ast.Constant) and isinstance(operator, ast.Eq | ast.NotEq):
        left, right = right, left
    levels = state.get(left.id, {}).get("levels") if isinstance(left, ast.Name) else None
    if levels is not None and (member or isinstance(operator, ast.Eq | ast.NotEq)):
        wanted = constant(right) if member else [constant(right)]
        if ((found := positions(wanted, levels)) < 0).any():
            raise OptionError(
                f"`formula` compares `{left.id}` with a level that no row has.",
                f"Its levels are {listing(levels)}.",
            )
        truth = np.isin(level_codes(left.id, columns[left.id], levels), found)
        return truth == isinstance(operator, ast.Eq | ast.In)
    values = evaluate(left, columns, state)
    if member:
        wanted = [evaluate(ast.Constant(value), columns, state) for value in constant(right)]
        return _or_undefined(np.isin(values, wanted) == isinstance(operator, ast.In), values)
    other = evaluate(right, columns, state)
    return _or_undefined(_OPERATORS[type(operator)](values, other), values, other)


def as_numbers(name: str, values: Any) -> Floats:
    """A column as float64. That of a profile may be of any type, so long as it holds numbers."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values.astype(np.float64, copy=False)
    series = pd.Series(values)
    if series.dtype.kind not in "biuf":
        cells = [np.nan if pd.isna(cell) else canonical(cell) for cell in series]
        if words := [i for i, cell in enumerate(cells) if isinstance(cell, str)]:
            raise DataError(
                f"`{name}` must be a number, and is not in {rows_of(len(words))}, first in row"
                f" {words[0] + 1:,}.",
                f"That cell holds {str(series.iloc[words[0]])!r}.",
            )
        series = pd.Series(cells)
    return series.to_numpy(np.float64, na_value=np.nan)


def check_finite(name: str, values: Any) -> Any:
    """`values`, if they are all finite."""
    if not np.isfinite(values).all():
        raise DataError(
            f"`{name}` is missing, infinite or undefined in some rows. Every value must be finite:"
            " look for empty cells, logs of zero and divisions by zero."
        )
    return values
