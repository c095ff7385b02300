"""The `filters` of a cohort: conditions on columns, in the form that pyarrow and Dask take."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.kernels.jit import Flags
from riskset.pipelines.errors import OptionError, check_choice
from riskset.pipelines.readers.columns import Field, Raw, labels, moments, numbers
from riskset.pipelines.readers.labels import canonical, plain

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATORS = ("==", "=", "!=", *_ORDERS, "in", "not in")


class Condition(NamedTuple):
    """One comparison. Equality is held as "in" and "not in", so `values` is always a tuple."""

    column: str
    operator: str
    values: tuple[Any, ...]

    def holds(self, values: Any) -> Flags:
        """Where it is true of `values`, none of which is missing."""
        if self.operator in _ORDERS:
            return np.asarray(_ORDERS[self.operator](values, self.values[0]), bool)
        return np.isin(values, np.array(self.values, values.dtype)) == (self.operator == "in")

    def may_hold(self, low: Any, high: Any) -> bool:
        """Whether it can be true of some value from `low` to `high`."""
        if self.operator == "in":
            return any(low <= value <= high for value in self.values)
        return bool(self.holds(np.array([low, high])).any()) or (
            self.operator == "not in" and low != high
        )


Filters = tuple[tuple[Condition, ...], ...]
"""A row is kept if all the conditions of any one group hold."""


def parse_filters(filters: Any) -> Filters:
    """`filters` checked: a list of (column, operator, value), or a list of such lists."""
    if filters is None or (isinstance(filters, list | tuple) and not filters):
        return ()
    try:
        groups = [filters] if isinstance(filters[0][0], str) else filters
        parsed = tuple(tuple(_condition(*each) for each in group) for group in groups)
    except (TypeError, IndexError, KeyError):
        parsed = ((),)
    if not all(parsed):
        raise OptionError(
            '`filters` must be a list of conditions such as [("age", ">=", 18)], or a list of such'
            " lists, of which any one must hold."
        )
    return parsed


def _condition(column: str, comparison: str, value: Any) -> Condition:
    check_choice("filters", comparison, _OPERATORS)
    several = pd.api.types.is_list_like(value)
    values = tuple(value) if several else (value,)
    if several != comparison.endswith("in") or not isinstance(column, str):
        raise TypeError
    if any(pd.isna(each) for each in values):
        raise OptionError(f"The filter on `{column}` cannot compare with a missing value.")
    return Condition(
        column, {"==": "in", "=": "in", "!=": "not in"}.get(comparison, comparison), values
    )


def typed(filters: Filters, fields: Mapping[str, Field]) -> Filters:
    """`filters` with their values in the kinds of their columns."""

    def convert(condition: Condition) -> Condition:
        field = fields[condition.column]
        try:
            return condition._replace(values=tuple(_typed(v, field) for v in condition.values))
        except (TypeError, ValueError):
            zone = " with a time zone" if field.zoned else ""
            example = {
                "date": f"a date{zone}, year first",
                "duration": "a duration such as '30D'",
                "text": "text, in quotes",
            }
            raise OptionError(
                f"The filter on `{condition.column}` needs {example.get(field.kind, 'a number')}."
            ) from None

    return tuple(tuple(map(convert, group)) for group in filters)


def _typed(value: Any, field: Field) -> Any:
    if field.kind == "date":
        moment = pd.to_datetime(str(value), format="ISO8601")
        if (moment.tz is not None) != field.zoned:
            raise ValueError
        return moment.to_datetime64()
    if field.kind == "duration":
        if not isinstance(canonical(value), str):
            raise TypeError
        return pd.Timedelta(value).to_timedelta64()
    if field.kind == "text" and not field.whole and isinstance(value, bool):
        raise TypeError  # YAML reads yes and no as booleans.
    return plain(value) if field.kind == "text" else float(canonical(value))  # type: ignore[arg-type]


def passing(filters: Filters, raw: Mapping[str, Raw], fields: Mapping[str, Field]) -> Flags:
    """The rows that typed `filters` keep. No condition holds of a missing value."""
    masks = [[_mask(c, raw[c.column], fields[c.column]) for c in group] for group in filters]
    return np.any([np.all(group, axis=0) for group in masks], axis=0)


def _mask(condition: Condition, raw: Raw, field: Field) -> Flags:
    if field.kind != "text":
        values = (moments if field.kind in ("date", "duration") else numbers)(raw, field)
        return condition.holds(values) & ~np.isnan(values)
    codes, distinct = labels(raw, field)
    holds = [
        value is not None and holds_of_label(condition, value) for value in distinct.to_pylist()
    ]
    return np.array([*holds, False])[codes]


def holds_of_label(condition: Condition, label: Any) -> bool:
    """Whether `condition` is true of one text or category."""
    key: Callable[[Any], Any] = str if isinstance(label, str) else canonical
    wanted = [key(value) for value in condition.values]
    if condition.operator not in _ORDERS:
        return (label in wanted) == (condition.operator == "in")
    if isinstance(label, str) != isinstance(condition.values[0], str):
        raise OptionError(f"The filter on `{condition.column}` orders text against a number.")
    return _ORDERS[condition.operator](label, wanted[0])
