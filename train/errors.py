"""Errors that the command line shows as one short message."""

import difflib
import math
from collections.abc import Iterable
from typing import Any


class UserError(ValueError):
    """Something the user can put right; the message says what and how."""


def suggestion(word: object, choices: Iterable[object], prefix: str = "") -> str:
    """A sentence naming the choice that `word` is nearest to, or else all the choices."""
    names = sorted(str(choice) for choice in choices)
    if close := difflib.get_close_matches(str(word), names, n=1):
        return f"Did you mean '{prefix}{close[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else ""


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int, which may have been typed as `1e4`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int) or value < minimum:
        raise UserError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return value


def positive_number(name: str, value: Any) -> float:
    """`value` as a float, which must be finite and above zero."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise UserError(f"{name} must be a number above 0, got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """`value`, which must be a bool: the string 'no' would otherwise count as true."""
    if not isinstance(value, bool):
        raise UserError(f"{name} must be true or false, got {value!r}.")
    return value


def describe(error: BaseException) -> str:
    """The message of `error`, behind its type where that is needed to make sense of it."""
    if isinstance(error, ValueError | TypeError | OSError | ImportError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}"
