"""R's functions in a formula: the call that means the same here, or advice on what to write."""

import ast
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

from riskset.pipelines.design.expressions import called, constant, is_logical, refusal
from riskset.pipelines.errors import OptionError

Arguments = list[ast.expr]
Keywords = dict[str, ast.expr]

_RENAMED = {"ceiling": "ceil", "as.integer": "trunc", "np.where": "ifelse"}
_SMOOTH = 'write cr({x}, df=4). `case_base` with method="gam" also chooses its smoothness'
_SUMMARY = "write the number itself, or center({x}) or scale({x}), which use the whole cohort"
# {x} is the first argument, and {all} is all of them as the value of an option.
_ADVICE = {
    ("strata", "strat"): "`strata` is an option of the model. Pass strata={all}",
    ("cluster",): "`cluster` is an option of the model. Pass cluster={all}",
    ("frailty", "frailty.gamma", "frailty.gaussian"): (
        "there are no random effects. For robust standard errors, pass cluster={all}"
    ),
    ("Surv", "Hist", "Event"): "the outcome belongs to the Cohort, as `time` and `status`",
    ("rcs", "nsk"): (
        "for a restricted cubic spline with k knots, write ns({x}, df=k-1) or cr({x}, df=k-1)."
        " To place them, give `knots` for the inner ones and `Boundary.knots` to ns"
    ),
    ("pspline", "s", "te", "ti", "lo"): _SMOOTH,
    ("lsp",): "write bs({x}, knots=[...], degree=1)",
    ("pol",): "write poly({x}, 2, raw=True)",
    ("catg", "scored", "as.character"): "write C({x})",
    ("const", "prop", "asis"): "write {x} alone",
    ("tt",): "for an effect that changes with time, use `case_base` with {x}:log(time)",
    ("ridge",): "for a penalty, use `cox_path` or `fine_gray_path`",
    ("interaction", "paste", "paste0"): "write a * b for every combination of two categories",
    ("mean", "median", "sd", "std", "var", "quantile", "sum", "IQR"): _SUMMARY,
    ("min", "max"): "for each row's own, write pmin(a, b) or pmax(a, b). Otherwise " + _SUMMARY,
    ("is.na", "complete.cases"): (
        "rows that lack a value are an error, or are left out with missing='drop'."
        " To keep them, fill the column in and add an indicator to the data"
    ),
    ("as.logical",): "write I({x} != 0)",
    ("seq", "rep"): "list the values, as in c(40, 50, 60)",
    ("cbind",): "join terms with +",
}
_ADVICE_FOR = {name: advice for names, advice in _ADVICE.items() for name in names}


def translated_call(name: str, arguments: Arguments, keywords: Keywords) -> ast.expr:
    """The call in riskset's spelling. One that is not known here is left to the allow-list."""
    node = _call(_RENAMED.get(name, name), *arguments, **keywords)
    if advice := _ADVICE_FOR.get(name) or _ADVICE_FOR.get(_method(name)):
        columns = [ast.unparse(each).strip("`") for each in arguments]
        first = ast.unparse(arguments[0]) if arguments else name.rpartition(".")[0] or "x"
        option = columns[0] if len(columns) == 1 else columns
        raise refusal(node, advice.format(x=first, all=repr(option)))
    return _TRANSLATIONS[name](node) if name in _TRANSLATIONS else node


def _method(name: str) -> str:
    """What np.mean(x) and x.mean() ask for."""
    last = name.rpartition(".")[2]
    return last if last in ("mean", "median", "std", "var", "sum", "min", "max") else ""


def _call(name: str, /, *arguments: ast.expr, **keywords: ast.expr) -> ast.Call:
    named = [ast.keyword(key, value) for key, value in keywords.items()]
    return ast.Call(ast.Name(name), list(arguments), named)


def _matched(node: ast.Call, *names: str, required: int = 1) -> Keywords:
    """The arguments by name. As in R, those without one fill the places that are left."""
    given = {str(keyword.arg): keyword.value for keyword in node.keywords}
    free = [name for name in names if name not in given]
    given |= dict(zip(free, node.args, strict=False))
    if len(node.args) > len(free) or not set(names[:required]) <= set(given) <= set(names):
        raise refusal(node, f"it takes {', '.join(names)}")
    return given


def _values(node: ast.Call) -> ast.expr:
    parts = [each.elts if isinstance(each, ast.List | ast.Tuple) else [each] for each in node.args]
    if node.keywords:
        raise refusal(node, "the values take no names")
    return ast.List([value for part in parts for value in part])


def _categories(column: ast.expr, contrast: ast.expr | None = None, **options: Any) -> ast.expr:
    """C() of a column, or of another C(), whose settings hold unless they are given anew."""
    if isinstance(column, ast.Call) and called(column) == "C":
        inner = _matched(column, "x", "contrasts", "levels")
        column, earlier = inner.pop("x"), inner.pop("contrasts", None)
        contrast, options = contrast or earlier, inner | options
    return _call("C", column, *([contrast] if contrast else []), **options)


def _factor(node: ast.Call) -> ast.expr:
    given = _matched(node, "x", "levels", "labels", "ordered")
    if "labels" in given:
        raise refusal(
            node, "levels keep their own names. Write C(x, levels=[...]) without `labels`"
        )
    flag = given.pop("ordered", ast.Constant(called(node).endswith("ordered")))
    polynomial = ast.Name("contr.poly") if constant(flag) else None
    return _categories(given.pop("x"), polynomial, **given)


def _relevel(node: ast.Call) -> ast.expr:
    given = _matched(node, "x", "ref", required=2)
    if not isinstance(constant(given["ref"]), str):
        raise refusal(
            node,
            "R takes a number for the position of a level. Put the level itself in quotes, or"
            ' write C(x, contr.treatment("level"))',
        )
    return _categories(given["x"], _call("contr.treatment", given["ref"]))


def _contrasts(node: ast.Call) -> ast.expr:
    if any(keyword.arg == "base" for keyword in node.keywords):
        raise refusal(node, 'name the reference level, as in C(x, contr.treatment("level"))')
    if not node.args or called(node.args[0]) != "C":
        return node
    given = _matched(node, "x", "contrasts", "levels")
    return _categories(given.pop("x"), given.pop("contrasts", None), **given)


def _spline(node: ast.Call) -> ast.expr:
    keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
    if constant(keywords.pop("intercept", ast.Constant(False))):
        raise refusal(node, "the model has its own intercept or baseline. Leave `intercept` out")
    if (ends := keywords.pop("Boundary.knots", None)) is not None:
        if not isinstance(ends, ast.List | ast.Tuple) or len(ends.elts) != 2:
            raise refusal(node, "`Boundary.knots` takes two numbers")
        keywords["lower_bound"], keywords["upper_bound"] = ends.elts
    if "knots" in keywords and not isinstance(keywords["knots"], ast.List | ast.Tuple):
        keywords["knots"] = ast.List([keywords["knots"]])
    return _call(called(node), *node.args, **keywords)


def _logarithm(node: ast.Call) -> ast.expr:
    given = _matched(node, "x", "base")
    natural = _call("log", given["x"])
    return (
        ast.BinOp(natural, ast.Div(), _call("log", given["base"])) if "base" in given else natural
    )


def _extreme(node: ast.Call) -> ast.expr:
    if len(node.args) < 2 or node.keywords:
        raise refusal(node, "it takes two or more columns or numbers")
    name = "minimum" if called(node) == "pmin" else "maximum"
    return reduce(lambda left, right: _call(name, left, right), node.args)


def _number(node: ast.Call) -> ast.expr:
    value = _matched(node, "x")["x"]
    if called(value) == "C":
        raise refusal(node, "R would give each level's position. Put the scores in the data")
    return ast.BinOp(ast.Constant(1), ast.Mult(), value) if is_logical(value) else _call("I", value)


def _choice(node: ast.Call) -> ast.expr:
    given = _matched(node, "test", "yes", "no", required=3)
    test, yes, no = (given[name] for name in ("test", "yes", "no"))
    if any(isinstance(getattr(each, "value", None), str) for each in (yes, no)):
        raise refusal(node, f"it gives numbers only. For categories, write C({ast.unparse(test)})")
    return _call("ifelse", test, yes, no)


def _as_is(node: ast.Call) -> ast.expr:
    if node.keywords:
        raise refusal(node, "it takes one expression. Write == to compare")
    return node


def _rounded(node: ast.Call) -> ast.expr:
    if len(node.args) + len(node.keywords) != 1:
        raise refusal(node, "it takes no digits. For one decimal, write I(round(10 * x) / 10)")
    return node


def _cut(node: ast.Call) -> ast.expr:
    given: dict[Any, Any] = {keyword.arg: keyword.value for keyword in node.keywords}
    given |= dict(zip(("x", "breaks"), node.args, strict=False))
    breaks, closed = [50, 65], True
    with suppress(OptionError, KeyError, AttributeError):
        breaks = [constant(each) for each in given["breaks"].elts[1:-1]] or breaks
        closed = constant(given["right"])
    column = ast.unparse(given.get("x", ast.Name("x")))
    steps = " + ".join(f"({column} {'>' if closed else '>='} {value})" for value in breaks)
    raise refusal(node, f"count the inner breaks that a value has passed, as in C({steps})")


_TRANSLATIONS: dict[str, Callable[[ast.Call], ast.expr]] = {
    "c": _values,
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered"), _factor),
    "relevel": _relevel,
    "C": _contrasts,
    "I": _as_is,
    **dict.fromkeys(("bs", "ns", "cr"), _spline),
    "log": _logarithm,
    **dict.fromkeys(("pmin", "pmax"), _extreme),
    **dict.fromkeys(("as.numeric", "as.double"), _number),
    "ifelse": _choice,
    "round": _rounded,
    **dict.fromkeys(("cut", "cut2"), _cut),
}
