"""Centres, scales, polynomials and splines: their state from a whole cohort, and their columns."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.design.expressions import called, options_of
from riskset.pipelines.design.quantiles import Sample, distinct, quantiles
from riskset.pipelines.errors import (
    DataError,
    OptionError,
    check_choice,
    check_count,
    check_length,
    warn,
)
from riskset.pipelines.execution.parts import Parts

Learned = dict[str, Any]
Range = tuple[float, float]

_extrapolations: ContextVar[list[str] | None] = ContextVar("extrapolations", default=None)


@contextmanager
def extrapolations() -> Iterator[list[str]]:
    """Collects this thread's warnings about splines, which a worker could not give its caller."""
    notes: list[str] = []
    token = _extrapolations.set(notes)
    try:
        yield notes
    finally:
        _extrapolations.reset(token)


def learn(node: ast.Call, samples: Parts[Sample], wider: Range | None) -> Learned:
    """The state of a transform, from all the values of its argument. Splines also cover `wider`."""
    name, options, text = called(node), options_of(node), ast.unparse(node)
    for option in ("df", "degree"):
        if options.get(option) is not None:
            check_count(option, options[option], 1)
    numbers = [
        options.get(key) for key in ("center", "scale", "ddof", "lower_bound", "upper_bound")
    ]
    knots = options.get("knots") or []
    if not isinstance(knots, list) or not all(isinstance(v, Real | None) for v in numbers + knots):
        raise OptionError(f"The options of `{text}` must be numbers, and `knots` a list of them.")
    check_length("knots", knots)
    if name == "poly":
        return _learn_polynomial(text, samples, **options)
    if name in ("bs", "ns", "cr"):
        return _learn_spline(text, name, samples, wider, options)
    return _learn_scale(text, samples, **(options or {"center": True, "scale": False, "ddof": 1}))


def _moments(sample: Sample, about: float) -> Floats:
    shifted = sample.values - about
    return np.array([sample.counts.sum(), sample.counts @ shifted, sample.counts @ shifted**2])


def _learn_scale(
    text: str, samples: Parts[Sample], center: Any, scale: Any, ddof: float
) -> Learned:
    if center is True:
        count, total, _ = samples.sum(_moments, 0.0)
        center = total / count + samples.sum(_moments, total / count)[1] / count
    if scale is True:
        count, _, squares = samples.sum(_moments, float(center))
        scale = np.sqrt(squares / (count - ddof)) if count > ddof else 0.0
    if scale is not False and not scale > 0:
        raise DataError(f"`{text}` has no spread to scale by. Leave the term out.")
    return {"center": float(center), "scale": float(scale or 1)}


def _polynomials(x: Floats, alpha: list[float], norms: list[float]) -> list[Floats]:
    """The monic orthogonal polynomials of degrees 0 to len(alpha), by their recurrence."""
    found = [np.ones(x.size)]
    for k, shift in enumerate(alpha):
        found.append((x - shift) * found[k] - (norms[k] / norms[k - 1] * found[k - 1] if k else 0))
    return found


def _recurrence_sums(sample: Sample, alpha: list[float], norms: list[float]) -> Floats:
    squares = sample.counts * _polynomials(sample.values, alpha, norms)[-1] ** 2
    return np.array([squares.sum(), squares @ sample.values])


def _learn_polynomial(text: str, samples: Parts[Sample], degree: int, raw: bool) -> Learned:
    if raw:
        return {"powers": degree, "labels": list(range(degree))}
    alpha: list[float] = []
    norms: list[float] = []
    for k in range(degree + 1):
        norm, moment = samples.sum(_recurrence_sums, alpha, norms)
        # Beyond the number of distinct values, a polynomial is all rounding.
        floor = 1e-20 * norms[-1] * norms[1] / norms[0] if k > 1 else 0
        if not norm > (1e-28 * norms[0] * alpha[0] ** 2 if k == 1 else floor):
            raise DataError(f"`{text}` has too few distinct values for its degree. Lower it.")
        norms, alpha = [*norms, float(norm)], [*alpha, float(moment / norm)]
    return {"alpha": alpha[:-1], "norms": norms, "labels": list(range(1, degree + 1))}


def _range(sample: Sample) -> Range:
    return sample.values.min(initial=np.inf), sample.values.max(initial=-np.inf)


def _learn_spline(
    text: str, name: str, samples: Parts[Sample], wider: Range | None, options: Mapping[str, Any]
) -> Learned:
    df, inner, degree = options["df"], options["knots"], options.get("degree", 3)
    if (df is not None and inner is not None) or (name == "cr" and df is None and inner is None):
        raise OptionError(f"`{text}` takes either `df` or `knots`.")
    check_choice("constraints", options.get("constraints", "center"), ["center"])
    beyond = options.get("extrapolation")
    check_choice("extrapolation", beyond or "raise", ["raise", "clip", "extend"])
    ranges = samples.collect(_range)
    ends = np.array([*ranges, *([wider] if wider else [])])
    low = float(ends[:, 0].min() if options["lower_bound"] is None else options["lower_bound"])
    high = float(ends[:, 1].max() if options["upper_bound"] is None else options["upper_bound"])
    count = 0 if df is None else df - (degree if name == "bs" else 1)
    if count < 0:
        raise OptionError(f"`df` of `{text}` must be at least its degree, {degree}.")
    if count:
        # As in R, bs and ns place knots among the rows, and mgcv among the distinct values.
        among = distinct(samples) if name == "cr" else samples
        inner = quantiles(among, np.linspace(0, 1, count + 2)[1:-1], low, high)
    knots = [low, *sorted(map(float, inner or [])), high]
    if not (np.diff(knots) > 0).all():
        raise DataError(
            f"The knots of `{text}` coincide, or lie outside the range of its values. Lower `df`,"
            " or give distinct `knots` inside the range."
        )
    if name == "bs":
        labels = list(range(1, len(knots) + degree - 1))
        # "raise" holds for the fitted rows. It holds for new ones too only if it was asked for.
        learned = {"knots": knots, "degree": degree, "beyond": beyond or "raise", "labels": labels}
        if learned["beyond"] == "raise" and any(a < low or b > high for a, b in ranges):
            raise _beyond_knots(text, knots)
        return learned | ({"strict": True} if beyond == "raise" else {})
    if name == "ns":
        return {"knots": knots, "combined": _naturally(knots), "labels": [*range(1, len(knots))]}
    sums = samples.sum(_natural_sums, knots)
    return {
        "knots": knots,
        "means": (sums / sums.sum()).tolist(),
        "labels": [*range(1, len(knots))],
    }


def _beyond_knots(text: str, knots: list[float]) -> DataError:
    return DataError(
        f"`{text}` is asked for values beyond its boundary knots. Fit it with a wider"
        ' `lower_bound` and `upper_bound`, or with extrapolation="clip" or "extend".',
        f"It covers {knots[0]:g} to {knots[-1]:g}.",
    )


def _b_splines(knots: list[float], degree: int, combined: Any = None) -> Any:
    """The B-splines but the first, or their `combined` columns, as one function."""
    from scipy.interpolate import BSpline

    each = np.eye(len(knots) + degree - 1)[:, 1:]
    weights = each if combined is None else each @ np.array(combined)
    return BSpline(np.pad(knots, degree, mode="edge"), weights, degree)


def _naturally(knots: list[float]) -> list[list[float]]:
    """The combinations of cubic B-splines without curvature at the ends, as R's ns chooses them."""
    curvatures = _b_splines(knots, 3)([knots[0], knots[-1]], 2)
    return np.linalg.qr(curvatures.T, mode="complete").Q[:, 2:].tolist()


def _natural_spline(x: Floats, knots: list[float], means: list[float] | None) -> list[Floats]:
    from formulaic.transforms import natural_cubic_spline

    state = {
        "lower_bound": knots[0],
        "upper_bound": knots[-1],
        "knots": knots,
        "constraints": means and np.array([means]),
    }
    return list(natural_cubic_spline(x, _state=state).values())


def _natural_sums(sample: Sample, knots: list[float]) -> Floats:
    if not sample.values.size:
        return np.zeros(len(knots))
    return np.array(_natural_spline(sample.values, knots, None)) @ sample.counts


def basis(text: str, learned: Learned, x: Floats) -> list[Floats]:
    """The columns of a polynomial or a spline at finite `x`, which is not empty."""
    if "powers" in learned:
        return [x**power for power in range(1, learned["powers"] + 1)]
    if "alpha" in learned:
        found = _polynomials(x, learned["alpha"], learned["norms"])
        return [each / np.sqrt(norm) for each, norm in zip(found, learned["norms"], strict=True)][
            1:
        ]
    knots = learned["knots"]
    if "means" in learned:
        return _natural_spline(x, knots, learned["means"])
    inside = np.clip(x, knots[0], knots[-1])
    if "combined" in learned:
        spline = _b_splines(knots, 3, learned["combined"])
        return list(spline(inside).T + (x - inside) * spline(inside, 1).T)
    if learned["beyond"] == "raise" and (x != inside).any():
        if learned.get("strict"):
            raise _beyond_knots(text, knots)
        notes = _extrapolations.get()
        (warn if notes is None else notes.append)(
            f"Some values lie beyond the range that `{text}` was fitted on. Its outer polynomials"
            " are continued there, as in R, and can stray far. ns() and cr() continue in a line."
        )
    return list(
        _b_splines(knots, learned["degree"])(inside if learned["beyond"] == "clip" else x).T
    )
