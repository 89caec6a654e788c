"""How a query's fields travel, and the checks that a site makes on them.

The field `design` travels as text, arrays as arrays (numbered, if they are a list), and the rest as
JSON settings. A field that holds its default is left out, so a request mentions an option only if
the study uses it.
"""

import dataclasses
import itertools
import types
import typing
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dissd.families import Loss, load_loss
from dissd.protocol.messages import MalformedError, Request
from dissd.support.errors import refuse_unknown
from dissd.support.types import AnyArray, Floats, Ints, Json

_NO_DEFAULT: Any = dataclasses.MISSING


class _Field(NamedTuple):
    name: str
    kinds: tuple[Any, ...]
    """The types of its annotation."""
    default: Any


def sent_as(key: str, default: Any = _NO_DEFAULT) -> Any:
    """A field whose key on the wire is not its name. Stored checkpoints depend on the keys."""
    return dataclasses.field(default=default, metadata={"key": key})


def coordinator_only(default: Any = _NO_DEFAULT) -> Any:
    """A field that only sizes the totals. It does not travel, and a site must not read it."""
    return dataclasses.field(default=default, metadata={"key": None})


def encode(query: Any) -> tuple[str, Json, dict[str, AnyArray]]:
    """The design, the settings and the arrays."""
    settings: Json = {}
    arrays: dict[str, AnyArray] = {}
    for key, field in _fields(query.__class__)[0].items():
        value = getattr(query, field.name)
        if isinstance(value, np.ndarray):
            arrays[key] = value
        elif value and list[Floats] in field.kinds:
            arrays |= {f"{key}{k}": array for k, array in enumerate(value)}
        elif value != field.default:
            settings[key] = value.to_json() if isinstance(value, Loss) else value
    return settings.pop("design", ""), settings, arrays


def decode(kind: Any, request: Request) -> Json:
    """The value of each field of a query's class."""
    fields, unsent = _fields(kind)
    given: Json = {**request.settings, **request.arrays}
    if len(given) < len(request.settings) + len(request.arrays) or "design" in given:
        raise MalformedError("it holds a key twice")
    if request.design:
        given["design"] = request.design
    values: Json = dict.fromkeys(unsent)
    for key, field in fields.items():
        if list[Floats] in field.kinds and f"{key}0" in given:
            keys = itertools.takewhile(given.__contains__, (f"{key}{k}" for k in itertools.count()))
            given[key] = [given.pop(numbered) for numbered in keys]
        if key in given:
            values[field.name] = _checked(key, given.pop(key), field.kinds)
        elif field.default is _NO_DEFAULT:
            raise MalformedError(f"it lacks '{key}'")
    refuse_unknown(given, (), "key")
    return values


@cache
def _fields(kind: Any) -> tuple[dict[str, _Field], list[str]]:
    """The fields that travel, by key, and the names of the others."""
    sent, unsent = {}, []
    for field in dataclasses.fields(kind):
        is_union = typing.get_origin(field.type) in (typing.Union, types.UnionType)
        kinds = typing.get_args(field.type) if is_union else (field.type,)
        if (key := field.metadata.get("key", field.name)) is None:
            unsent.append(field.name)
        else:
            sent[key] = _Field(field.name, kinds, field.default)
    return sent, unsent


def _checked(key: str, value: Any, kinds: tuple[Any, ...]) -> Any:
    if Loss in kinds and isinstance(value, dict):
        return load_loss(value)
    if any(_is_a(value, kind) for kind in kinds):
        return value
    if isinstance(value, str) and typing.get_origin(kinds[0]) is typing.Literal:
        refuse_unknown([value], (), f"{key} value")
    raise MalformedError(f"its '{key}' is of the wrong type")


def _is_a(value: Any, kind: Any) -> bool:
    if kind in (Floats, Ints):
        return isinstance(value, np.ndarray) and value.dtype.kind == "if"[kind == Floats]
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Literal:
        return isinstance(value, str) and value in parts
    if origin is list:
        return isinstance(value, list) and all(_is_a(item, parts[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(_is_a(item, parts[1]) for item in value.values())
    return isinstance(value, int | float if kind is float else kind)
