"""The error that users see."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad input or usage. The message names the file, the row or key, and the cure."""


def some_of(names: Iterable[object], shown: int = 5) -> str:
    """A list short enough for a message: 'a, b, c and 12 more'."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - shown} more" if len(listed) > shown else ""
    return ", ".join(listed[:shown]) + more
