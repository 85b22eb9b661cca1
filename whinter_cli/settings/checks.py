"""Checks and parsing that all options share."""

import re
from dataclasses import Field, fields
from typing import Any, get_args

from whinter_cli.errors import InputError

#: Marks a field that is no option.
INTERNAL = {"internal": True}


def offered(group: Any) -> list[Field]:
    """The fields of a group that users can give."""
    return [each for each in fields(group) if each.metadata != INTERNAL]


def flag(field: str) -> str:
    return "--" + field.replace("_", "-")


def require(valid: bool, option: str, value: object, expected: str) -> None:
    if not valid:
        raise InputError(f"{option} is {value}, but must be {expected}.")


def require_choice(option: str, value: object, choices: object) -> None:
    require(value in get_args(choices), option, value, "one of " + ", ".join(get_args(choices)))


def require_at_least(options: object, **minima: int) -> None:
    """Each keyword names a field of `options`."""
    for name, least in minima.items():
        value = getattr(options, name)
        require(value >= least, flag(name), value, f"{least} or more")


def refuse_empty(options: object) -> None:
    """An unset shell variable must not pass for an option left out."""
    for name, value in vars(options).items():
        require(value not in ("", [""]), flag(name), "empty", "given a value or left out")


def split_commas(values: list[str] | None) -> list[str]:
    """The items of an option that can be repeated, or given as a comma-separated list."""
    return [item.strip() for value in values or [] for item in value.split(",") if item.strip()]


def expand_ranges(values: list[str]) -> list[str]:
    """Chromosome names, with a range such as 1-22 spelled out."""
    names = []
    for item in split_commas(values):
        ends = re.fullmatch(r"(?:chr)?(\d{1,4})-(?:chr)?(\d{1,4})", item)
        names += [str(n) for n in range(int(ends[1]), int(ends[2]) + 1)] if ends else [item]
    return names
