"""Frozen dataclasses whose values come from files, and are therefore checked against their annotations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from typing import Any, Self, get_args, get_origin

_DESCRIPTION = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


def _checked(name: str, value: Any, kind: Any) -> Any:
    if get_origin(kind) is tuple:
        items = get_args(kind)
        length = None if items[-1] is ... else len(items)
        if not isinstance(value, list | tuple) or not value or length not in (None, len(value)):
            raise TypeError(f"{name} must be a list of {length or 'one or more'} numbers, not {value!r}")
        return tuple(_checked(f"each entry of {name}", item, items[0]) for item in value)
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (kind is float and not math.isfinite(value)):
        raise TypeError(f"{name} must be {_DESCRIPTION.get(kind, kind.__name__)}, not {value!r}")
    return value


@dataclass(frozen=True)
class Settings:
    """Base of the configurations. A subclass states its own rules in `check`."""

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _checked(field.name, getattr(self, field.name), field.type))
        self.check()

    def check(self) -> None:
        """Raise `ValueError` for values of the right type that make no sense."""

    def require_positive(self, *names: str, or_zero: bool = False) -> None:
        """Check numbers, and the entries of tuples, by attribute name."""
        for name in names:
            value = getattr(self, name)
            least = min(value) if isinstance(value, tuple) else value
            if least < 0 or (least == 0 and not or_zero):
                raise ValueError(f"{name} must be {'zero or more' if or_zero else 'positive'}, not {value}")

    def value_of(self, name: str) -> Any:
        """A setting by name, or an error that suggests the one meant."""
        values = vars(self)
        if name not in values:
            known = get_close_matches(str(name), values, n=1) or values
            raise ValueError(f"unknown setting {name!r}; did you mean {' or '.join(known)}?")
        return values[name]

    def updated(self, changes: Mapping[str, Any]) -> Self:
        """A copy with these values changed. A nested configuration takes a nested mapping."""
        if not isinstance(changes, Mapping):
            raise TypeError(f"expected settings as 'name: value', not {changes!r}")
        merged = {
            name: current.updated(value) if isinstance(current := self.value_of(name), Settings) else value
            for name, value in changes.items()
        }
        return replace(self, **merged)
