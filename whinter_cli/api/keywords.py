"""Turns keywords into the groups of options, and messages about flags into ones about arguments."""

import contextlib
import difflib
import logging
import numbers
import os
import re
import shlex
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from types import NoneType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

import numpy as np
from threadpoolctl import threadpool_limits

from whinter_cli.errors import WhinterError
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.settings import analysis, data
from whinter_cli.settings.checks import flag, offered, require
from whinter_cli.settings.tools import MetaOptions

Group = TypeVar("Group")
_GROUPS = filter(is_dataclass, [*vars(data).values(), *vars(analysis).values(), MetaOptions])
_TYPES: dict[str, Any] = {field.name: field.type for group in _GROUPS for field in offered(group)}
_TYPES |= {"data": str, "out": str, "model": str, "all_traits": bool, "evidence": bool}
#: The options that take several names in one text, with commas.
_LISTS = ("pheno_name", "set", "set2", "condition", "missing_code")
_WORDS = "any|dominant|recessive|additive|gaussian|binomial|plain|NA"
#: Another program's command keeps its flags.
_FLAG = re.compile(
    r"\b(?:plink|bcftools)[\w.]* (?:\w+ )?--[^.]*"
    rf"|(?<![\w'-])--(no-)?([a-z][a-z0-9-]*)(?: (\d+(?:\.\d+)?|{_WORDS})\b)?"
)


def _kinds(name: str) -> tuple[Any, ...]:
    hint = _TYPES[name]
    return get_args(hint) if NoneType in get_args(hint) or get_origin(hint) is Union else (hint,)


def checked(given: dict[str, Any]) -> dict[str, Any]:
    """Each value in the type that the command line would give. None stands for not given."""
    return {name: _checked(name, value) for name, value in given.items() if value is not None}


def _checked(name: str, value: Any) -> Any:
    kind = _kinds(name)[0]
    is_bool = isinstance(value, bool | np.bool_)
    is_single = isinstance(value, str | os.PathLike | numbers.Real)
    if get_origin(kind) is Literal:
        require(is_single and value in get_args(kind), name, value, f"one of {get_args(kind)}")
        return value
    if kind is bool:
        require(is_bool, name, repr(value), "True or False")
    elif kind in (int, float):
        is_valid = isinstance(value, numbers.Integral if kind is int else numbers.Real)
        require(is_valid and not is_bool, name, repr(value), f"a {'whole ' * (kind is int)}number")
    elif kind is not str:
        return [str(item) for item in ([value] if is_single else value)]
    elif not is_single:
        require(name in _LISTS, name, f"a {type(value).__name__}", "a name or a path")
        return ",".join(map(str, value))
    require(value != "", name, "empty", "given a value or left out")
    return kind(value)


def names_in(groups: Iterable[Any], further: Iterable[str]) -> list[str]:
    return [*(field.name for group in groups for field in offered(group)), *further]


def refuse_unknown(function: str, given: Iterable[str], known: list[str]) -> None:
    for name in sorted(set(given) - set(known)):
        like = "".join(f" Did you mean '{x}'?" for x in difflib.get_close_matches(name, known, 1))
        raise TypeError(f"{function}() got an unexpected keyword argument '{name}'.{like}")


def build(group: type[Group], options: dict[str, Any]) -> Group:
    return group(**{name: options[name] for name in names_in([group], ()) if name in options})


def command_line(command: str, options: dict[str, Any]) -> str:
    """The command that does the same. What Python holds is called by its argument's name."""
    words = ["whinter", command]
    for name, value in options.items():
        if isinstance(value, bool):
            is_negatable = name in ("evidence", "mixed", "sex_covar")
            words += [flag(name)] if value else [flag(f"no_{name}")] * is_negatable
        else:
            for item in value if isinstance(value, list) else [value]:
                words += [flag(name), str(item)]
    return shlex.join(words)


def with_arguments(message: str) -> str:
    """The shared code's messages name the command's flags."""

    def argument(found: re.Match[str]) -> str:
        name = (found[2] or "").replace("-", "_")
        if name not in _TYPES:
            return found[0]
        if bool in _kinds(name):
            return f"{name}={not found[1]}"
        value = found[3] and (found[3] if found[3][0].isdigit() else repr(found[3]))
        return f"{name}={value}" if value else name

    return _FLAG.sub(argument, message)


@contextlib.contextmanager
def in_python() -> Iterator[None]:
    """Around any public function: errors name arguments, and warnings are Python's own."""
    recorder = Recorder()
    logger = logging.getLogger("whinter_cli")
    # The log is shown only to a program that asks for it, whatever handlers others have added.
    propagates = logger.propagate
    logger.propagate = logging.root.isEnabledFor(logging.INFO)
    try:
        with listening(recorder), threadpool_limits(1):
            yield
    except WhinterError as error:
        error.args = (with_arguments(str(error)),)
        raise
    finally:
        logger.propagate = propagates
        for message in dict.fromkeys(recorder.warnings()):
            warnings.warn(with_arguments(message), stacklevel=4)
