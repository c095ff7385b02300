"""The `filters` of a cohort: conditions on columns, in the form that pyarrow and Dask take."""

import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.kernels.jit import Flags
from riskset.pipelines.errors import OptionError, check_choice, listing
from riskset.pipelines.readers.columns import Field, Raw, labels, moments, numbers, widened
from riskset.pipelines.readers.labels import canonical, plain, positions, with_codes
from riskset.pipelines.readers.limits import MOST_CONDITIONS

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
    if sum(map(len, parsed)) > MOST_CONDITIONS:
        raise OptionError(
            f"`filters` may have {MOST_CONDITIONS:,} conditions. Use `in` for a list."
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


class Known(NamedTuple):
    """All the labels of a column of text, and their declared order if there is one."""

    labels: list[Any]
    order: list[Any] | None


def needs_labels(condition: Condition, field: Field) -> bool:
    """Whether the meaning of `condition` depends on the labels that its column has."""
    if field.kind != "text":
        return False
    return field.declared or not all(isinstance(value, str) for value in condition.values)


def typed(filters: Filters, fields: Mapping[str, Field], known: Mapping[str, Known]) -> Filters:
    """`filters` with their values in the kinds of their columns, as `known` spells them."""

    def convert(condition: Condition) -> Condition:
        field = fields[condition.column]
        try:
            if needs_labels(condition, field):
                return _among_labels(condition, field, known[condition.column])
            values = tuple(_typed(value, field) for value in condition.values)
            exact = condition.operator not in _ORDERS and field.kind == "number" and field.whole
            if exact and not all(value.is_integer() for value in values):
                raise ValueError
            return condition._replace(values=values)
        except (TypeError, ValueError):
            zone = " with a time zone" if field.zoned else ""
            example = {
                "date": f"a date{zone}, year first",
                "duration": "a duration such as '30D'",
                "text": "text, in quotes",
            }
            number = "a whole number" if field.whole else "a number"
            raise OptionError(
                f"The filter on `{condition.column}` needs {example.get(field.kind, number)}."
            ) from None

    return tuple(tuple(map(convert, group)) for group in filters)


def _among_labels(condition: Condition, field: Field, known: Known) -> Condition:
    """`condition` as a list of the column's own labels."""
    every = with_codes(dict.fromkeys([*(known.order or ()), *known.labels]), field.codes)
    numeric = [label for label in every if not isinstance(canonical(label), str)]
    found = positions(condition.values, every)
    if condition.operator in _ORDERS:
        kept = _in_order(condition, field, known.order, every, int(found[0]))
        return Condition(condition.column, "in", tuple(map(plain, kept)))
    values = []
    for value, i in zip(condition.values, found, strict=True):
        if i >= 0:
            values.append(plain(every[i]))
        elif field.ordered and known.order:
            raise _no_such_level(condition, every)
        elif isinstance(value, str) and any(isinstance(label, str) for label in every):
            values.append(value)
        elif isinstance(canonical(value), str) or canonical(value) in map(canonical, numeric):
            raise TypeError  # A word among numbers, or a number that several labels spell.
        elif every and not numeric:
            raise TypeError
    return condition._replace(values=tuple(values))


def _in_order(
    condition: Condition, field: Field, order: list[Any] | None, every: list[Any], at: int
) -> Sequence[Any]:
    """Those of `every` label for which a comparison holds. `at` is the place of its value."""
    compare, (value,) = _ORDERS[condition.operator], condition.values
    number: Any = canonical(value)
    if (
        at < 0
        and field.codes
        and not isinstance(number, str)
        and not isinstance(field.codes[0][0], str)
    ):
        return [label for label in every if compare(label.codes[0], number)]
    if field.ordered and order:
        if at < 0:
            raise _no_such_level(condition, every)
        return [label for i, label in enumerate(every) if compare(i, at)]
    keys: list[Any] = [canonical(label) for label in every]
    as_numbers = not isinstance(value, str) or field.whole or field.ordered
    if as_numbers and not any(isinstance(key, str) for key in (number, *keys)):
        return [label for label, key in zip(every, keys, strict=True) if compare(key, number)]
    if field.ordered or (order and order != sorted(order)):
        raise OptionError(
            f"The filter on `{condition.column}` needs the order of its categories, which the"
            " source does not declare or has lost. List the ones to keep with `in`."
        )
    if not isinstance(value, str):
        raise OptionError(f"The filter on `{condition.column}` orders text against a number.")
    return [label for label in every if compare(label, value)]


def _no_such_level(condition: Condition, every: list[Any]) -> OptionError:
    return OptionError(
        f"The filter on `{condition.column}` names a level that the column does not have.",
        f"Its levels are {listing(every)}.",
    )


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
    if field.kind == "text":
        return plain(value)
    if isinstance(value, str) and field.codes:
        (at,) = positions([value], [label for _, label in field.codes])
        value = field.codes[at][0] if at >= 0 else value
    if isinstance(value, str) and re.match(r"0\d", value):
        raise ValueError  # It is a code, and no number has its zero.
    number = float(canonical(value))  # type: ignore[arg-type]
    if field.single and abs(number) < 1e38:
        return float(widened(np.array([number], np.float32))[0])
    return number


def passing(filters: Filters, raw: Mapping[str, Raw], fields: Mapping[str, Field]) -> Flags:
    """The rows that typed `filters` keep. No condition holds of a missing value."""
    masks = [[_mask(c, raw[c.column], fields[c.column]) for c in group] for group in filters]
    return np.any([np.all(group, axis=0) for group in masks], axis=0)


def _mask(condition: Condition, raw: Raw, field: Field) -> Flags:
    if field.kind != "text":
        values = (moments if field.kind in ("date", "duration") else numbers)(raw, field)
        return condition.holds(values) & ~np.isnan(values)
    codes, distinct = labels(raw, field)
    if condition.operator in _ORDERS:
        holds = [v is not None and holds_of_label(condition, v) for v in distinct.to_pylist()]
    else:
        wanted, inside = set(condition.values), condition.operator == "in"
        holds = [(value in wanted) == inside for value in distinct.to_pylist()]
    return np.array([*holds, False])[codes]


def holds_of_label(condition: Condition, label: Any) -> bool:
    """Whether a typed `condition` is true of one text or category."""
    if condition.operator not in _ORDERS:
        return (label in condition.values) == (condition.operator == "in")
    return _ORDERS[condition.operator](label, condition.values[0])
