"""The error of a model that makes no sense, and help with wording it."""

import reprlib
from collections.abc import Iterable
from difflib import get_close_matches

_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel = 70, 2


class ModelError(ValueError):
    """A reaction or a rate that makes no sense."""


def show(value: object) -> str:
    """A user's value, quoted and short enough for a message."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    return _SHORT.repr(value)


def suggest(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    close = get_close_matches(str(word)[:100].lower(), by_lower_case, n=1)
    return f"did you mean {by_lower_case[close[0]]!r}?" if close else f"choose from {', '.join(names)}"
