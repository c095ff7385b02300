"""A function's arguments as the fields of a config, so that they are declared only once."""

import inspect
import operator
from collections import abc
from collections.abc import Callable, Collection
from functools import reduce
from os import PathLike
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    """A mapping in the config, which takes only the keys that it declares."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Count = Annotated[int, BeforeValidator(_no_flag)]
Number = Annotated[float, BeforeValidator(_no_flag)]


def argument_fields(function: Callable[..., Any], skip: Collection[str] = ()) -> dict[str, Any]:
    """The (type, field) of each named argument of `function`, for `pydantic.create_model`."""
    described = _described(inspect.getdoc(function) or "")
    fields = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name in skip or parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        default = ... if parameter.default is parameter.empty else parameter.default
        kind = _writable(parameter.annotation) or Any
        fields[name] = kind, Field(default, description=described.get(name))
    return fields


def _writable(annotation: Any) -> Any:
    """The part of a type that YAML can express: no tables, fits or functions. None if none is."""
    if isinstance(annotation, str):
        # Quoted, it names something that is imported only for type checkers.
        return Any
    origin, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (Union, UnionType):
        kinds = [kind for each in arguments if (kind := _writable(each))]
        return Any if Any in kinds or kinds in ([], [NoneType]) else reduce(operator.or_, kinds)
    if origin in (bool, str, NoneType, Literal, Any):
        return annotation
    if origin in (int, float):
        return Count if origin is int else Number
    if not isinstance(origin, type):
        return None
    if issubclass(origin, PathLike):
        return str
    if issubclass(origin, np.ndarray):
        return list[Any]
    if issubclass(origin, abc.Mapping):
        return dict[Any, (arguments and _writable(arguments[-1])) or Any]  # type: ignore[misc]
    if origin in (list, tuple, abc.Sequence, abc.Iterable, abc.Collection):
        alike = len(set(arguments) - {...}) == 1
        return list[(alike and _writable(arguments[0])) or Any]  # type: ignore[misc]
    return Any if origin in (object, abc.Hashable) else None


def _described(docstring: str) -> dict[str, str]:
    """The entries under `Args:`."""
    entries: dict[str, str] = {}
    names: list[str] = []
    for line in docstring.partition("Args:\n")[2].splitlines():
        if not line.startswith("    "):
            break
        if not line.startswith("     "):
            head, _, line = line.partition(":")
            names = [name.strip() for name in head.split(",")]
        for name in names:
            entries[name] = f"{entries.get(name, '')} {line.strip()}".strip()
    return entries
