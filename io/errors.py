"""The errors that users see, as messages without a traceback."""

import difflib
from collections.abc import Iterable


class CanonblupError(Exception):
    """The base of all errors that canonblup raises on purpose."""

    exit_status = 2


class InputError(CanonblupError, ValueError):
    """The model, the data, an option or the storage cannot be used. Nothing was published."""


class NotConvergedError(CanonblupError, RuntimeError):
    """The iteration stopped short of its goal. Nothing was published."""

    exit_status = 3


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known name meant by `word`, or lists some."""
    names = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), names, n=1):
        return f"Did you mean {names[close[0]]!r}?"
    return f"Use one of {listed(list(names.values()), 30)}."


def listed(names: list[str], most: int = 10) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
