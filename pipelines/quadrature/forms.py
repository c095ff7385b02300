"""How each kind of curve is evaluated, apart from the values of its parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
import xarray as xr
from numba.extending import is_jitted

from riskset.kernels import families
from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.errors import DataError

KNOT = "_knot"
"""The dimension along which a table holds its values."""


class Form:
    """A kind of curve. `knots` are the times at which it is known to jump or bend."""

    knots: Floats = np.empty(0)
    steps = False
    last = np.inf

    def survival(self, time: Floats, row: Integers, parameters: Sequence[Floats]) -> Floats:
        """S at each `time`, under the parameters in the matching `row`."""
        raise NotImplementedError


class Curve(NamedTuple):
    """One cause's survival curve, for every combination of its parameters' labels."""

    form: Form
    parameters: tuple[xr.DataArray, ...]


def check_aligned(arrays: Sequence[xr.DataArray]) -> None:
    """Refuse parameters that disagree on a dimension, which xarray would silently intersect."""
    try:
        xr.align(*arrays, join="exact", exclude=[KNOT], copy=False)
    except ValueError:
        raise DataError(
            "The curves' parameters have different sizes or labels along a dimension that they "
            "share. Align them first, or give that dimension two names."
        ) from None


@dataclass
class Family(Form):
    """A built-in family, whose parameters are the intercept and the slope of z in log time."""

    code: int

    def survival(self, time: Floats, row: Integers, parameters: Sequence[Floats]) -> Floats:
        """S from z."""
        intercept, slope = parameters
        with np.errstate(divide="ignore"):
            return families.survival(self.code, intercept[row] + slope[row] * np.log(time))


@dataclass
class Function(Form):
    """A user's function of time and parameters."""

    function: Callable[..., Any]

    def survival(self, time: Floats, row: Integers, parameters: Sequence[Floats]) -> Floats:
        """S by the fastest call that the function allows."""
        arguments = time, *(values[row] for values in parameters)
        with np.errstate(all="ignore"):
            if is_jitted(self.function):
                return _looped(self.function, len(arguments))(*arguments)
            try:
                values = np.asarray(self.function(*arguments), dtype=float)
                if values.shape == time.shape:
                    return values
            except (TypeError, ValueError):
                pass
            return np.vectorize(self.function, otypes=[float])(*arguments)


@lru_cache(maxsize=32)
def _looped(function: Any, arity: int) -> Callable[..., Floats]:
    return numba.vectorize([numba.float64(*[numba.float64] * arity)])(function.py_func)


class Table(Form):
    """Values at `knots`, joined by steps or by lines. Its one parameter is (row, knot)."""

    def __init__(self, knots: Floats, interpolate: bool, extrapolate: bool) -> None:
        self.knots = knots
        self.steps = not interpolate
        self.last = np.inf if extrapolate else knots[-1]

    def survival(self, time: Floats, row: Integers, parameters: Sequence[Floats]) -> Floats:
        """S by look-up."""
        (values,) = parameters
        passed = np.searchsorted(self.knots, time, side="right")
        before = np.where(passed > 0, values[row, passed - 1], 1.0)
        if self.steps:
            return before
        ahead = np.minimum(passed, self.knots.size - 1)
        start = np.where(passed > 0, self.knots[passed - 1], 0.0)
        width = self.knots[ahead] - start
        along = np.divide(time - start, width, out=np.zeros(time.size), where=width > 0)
        return before + along * (values[row, ahead] - before)
