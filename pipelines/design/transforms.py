"""Centres, scales, polynomials and splines: their state from a whole cohort, and their columns."""

import ast
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.design.expressions import called, options_of
from riskset.pipelines.design.quantiles import Sample, distinct, quantiles
from riskset.pipelines.errors import DataError, OptionError, check_choice, check_count
from riskset.pipelines.execution.parts import Parts

Learned = dict[str, Any]
Range = tuple[float, float]

_MOST_COLUMNS = 100


def learn(node: ast.Call, samples: Parts[Sample], wider: Range | None) -> Learned:
    """The state of a transform, from all the values of its argument. Splines also cover `wider`."""
    name, options, text = called(node), options_of(node), ast.unparse(node)
    for option in ("df", "degree"):
        if options.get(option) is not None:
            check_count(option, options[option], 1)
            if options[option] > _MOST_COLUMNS:
                raise OptionError(f"`{option}` of `{text}` must be at most {_MOST_COLUMNS}.")
    numbers = [
        options.get(key) for key in ("center", "scale", "ddof", "lower_bound", "upper_bound")
    ]
    knots = options.get("knots") or []
    if not isinstance(knots, list) or not all(isinstance(v, Real | None) for v in numbers + knots):
        raise OptionError(f"The options of `{text}` must be numbers, and `knots` a list of them.")
    if name == "poly":
        return _learn_polynomial(text, samples, **options)
    if name in ("bs", "cr"):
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
    check_choice(
        "extrapolation", options.get("extrapolation", "raise"), ["raise", "clip", "extend"]
    )
    ends = np.array([*samples.collect(_range), *([wider] if wider else [])])
    low = float(ends[:, 0].min() if options["lower_bound"] is None else options["lower_bound"])
    high = float(ends[:, 1].max() if options["upper_bound"] is None else options["upper_bound"])
    count = 0 if df is None else df - (degree if name == "bs" else 1)
    if count < 0:
        raise OptionError(f"`df` of `{text}` must be at least its degree, {degree}.")
    if count:
        # As in R, splines::bs places knots among the rows, and mgcv among the distinct values.
        among = samples if name == "bs" else distinct(samples)
        inner = quantiles(among, np.linspace(0, 1, count + 2)[1:-1], low, high)
    knots = [low, *sorted(map(float, inner or [])), high]
    if not (np.diff(knots) > 0).all():
        raise DataError(
            f"The knots of `{text}` coincide, or lie outside the range of its values. Lower `df`,"
            " or give distinct `knots` inside the range."
        )
    if name == "bs":
        labels = list(range(1, len(knots) + degree - 1))
        return {
            "knots": knots,
            "degree": degree,
            "beyond": options["extrapolation"],
            "labels": labels,
        }
    sums = samples.sum(_natural_sums, knots)
    return {
        "knots": knots,
        "means": (sums / sums.sum()).tolist(),
        "labels": [*range(1, len(knots))],
    }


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
    from scipy.interpolate import BSpline

    if learned["beyond"] == "raise" and (x.min() < knots[0] or x.max() > knots[-1]):
        raise DataError(
            f"`{text}` is asked for values beyond its boundary knots. Fit it with a wider"
            ' `lower_bound` and `upper_bound`, or with extrapolation="clip" or "extend".',
            f"It covers {knots[0]:g} to {knots[-1]:g}.",
        )
    x = np.clip(x, knots[0], knots[-1]) if learned["beyond"] == "clip" else x
    padded = np.pad(knots, learned["degree"], mode="edge")
    return list(BSpline(padded, np.eye(len(learned["labels"]) + 1)[:, 1:], learned["degree"])(x).T)
