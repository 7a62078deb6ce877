"""The errors that bad input raises, and the wording they share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Something the user supplied cannot be used. The message names the cause."""


class StoreError(InputError):
    """A stored campaign, schedule or study is missing, damaged, in the way, or from a newer release."""


class SuspectTraceError(InputError):
    """A trace is well formed but looks saturated, repeated or wildly off. `accept=True` overrules this."""


@contextmanager
def about(file: object) -> Iterator[None]:
    """Starts the message of an `InputError` with the name of the `file`, unless it does so already."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {str(error).removeprefix(f'{file}: ')}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the closest choice, or else all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"did you mean {by_lower[close[0]]!r}?"
    return "choose from " + ", ".join(repr(choice) for choice in by_lower.values()) + "."
