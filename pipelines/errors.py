"""Errors and warnings. Labels from the data are kept apart, so that logs can leave them out."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Sized
from numbers import Real
from types import FrameType
from typing import Any

# The largest value of each count, or the most values of each list, by the name of its option.
# docs/limits.md explains them. A count that is not named here is bounded like `n`.
LIMITS = {
    "n": 10**11,
    "block_rows": 10**11,
    "terms": 50_000,
    "codes": 1_000_000,
    "seed": 2**128 - 1,
    "bootstrap": 100_000,
    "folds": 10_000,
    "lambdas": 10_000,
    "draws": 1_000_000,
    "chains": 1_000,
    "groups": 1_000,
    "imputations": 1_000,
    "rounds": 1_000,
    "predictors": 2_000,
    "subgroups": 100_000,
    "thresholds": 1_000,
    "ratio": 1_000_000,
    "points": 10_000_000,
    "df": 100,
    "degree": 100,
    "knots": 100,
    "num_iterations": 100_000,
    "num_leaves": 131_072,
    "max_depth": 1_000,
    "max_bin": 65_535,
    "times": 100_000,
    "profiles": 10_000,
    "analyses": 1_000,
    "workers": 10_000,
    "threads": 1_024,
    "keep": 1_000_000,
    "configs": 1_000,
}


class RisksetError(Exception):
    """A fault in the user's input. The message names the column, the cause and the mend.

    Its text can quote labels from the data, such as status codes and levels. Log its `public`
    attribute instead, which holds only column names and counts; the labels are in `private`.
    """

    def __init__(self, public: str, private: str = "") -> None:
        super().__init__(public, private)
        self.public = public
        self.private = private

    def __str__(self) -> str:
        return f"{self.public} {self.private}".strip()


class DataError(RisksetError):
    """A cohort or a table of profiles cannot be used as it is."""


class OptionError(RisksetError):
    """An argument, a formula or a config is wrong."""


class StoreError(RisksetError):
    """A store cannot be read or written."""


class ResourceError(RisksetError):
    """The job does not fit the memory or the disk, or the cluster cannot run it."""


class RisksetWarning(UserWarning):
    """A result needs care. The text can hold labels from the data, so it is never logged."""


def warn(message: str) -> str:
    """Warn at the line that called riskset, and return `message` for a result's notes."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("riskset."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RisksetWarning, stacklevel=level)
    return message


def listing(values: Iterable[Any], most: int = 12) -> str:
    """`values` quoted and joined for a message, cut after `most`."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def nearest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that suggests the one of `known` most like `name`, or nothing."""
    names = {str(option).casefold(): str(option) for option in known}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def is_number(value: Any) -> bool:
    """Whether `value` is one real number: Python's, NumPy's, or an array without dimensions."""
    plain = value.item() if getattr(value, "ndim", None) == 0 else value
    return isinstance(plain, Real) and not isinstance(plain, bool)


def check_choice(option: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a `value` of `option` that is not among `choices`."""
    if value not in tuple(choices):
        raise OptionError(
            f"`{option}` must be one of {listing(choices)}, not {value!r}.{nearest(value, choices)}"
        )


def check_count(option: str, value: Any, least: int = 0, most: int | None = None) -> None:
    """Refuse a `value` of `option` that is not a whole number from `least` to `most`.

    The default `most` is the option's entry in `LIMITS`.
    """
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise OptionError(f"`{option}` must be a whole number of at least {least}, not {value!r}.")
    most = LIMITS.get(option, LIMITS["n"]) if most is None else most
    if int(value) > most:
        raise OptionError(f"`{option}` must be at most {most:,}.")


def check_length(option: str, values: Sized) -> None:
    """Refuse more `values` of `option` than its entry in `LIMITS`."""
    if len(values) > LIMITS[option]:
        raise OptionError(
            f"`{option}` must have at most {LIMITS[option]:,} values, not {len(values):,}."
        )
