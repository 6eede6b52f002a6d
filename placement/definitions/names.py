"""Names, which are always text, and what to suggest when one is misspelt."""

import unicodedata
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from itertools import islice
from typing import Annotated

from pydantic import BeforeValidator, WithJsonSchema

from placement.definitions.quantities import quote, scalar

MAX_NAME_LENGTH = 200
# Persian and emoji are spelt with these two invisible characters.
_JOINERS = dict.fromkeys((0x200C, 0x200D))
_MOST_LISTED = 14
_MOST_COMPARED = 2_000


def read_name(value: object) -> str:
    """A name in one Unicode form, so that two spellings that look the same are the same."""
    name = unicodedata.normalize("NFC", scalar(value))
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(f"a name has at most {MAX_NAME_LENGTH} characters")
    if name.isprintable():
        return name
    name = name.replace("\u00a0", " ")
    if not name.translate(_JOINERS).isprintable():
        raise ValueError(f"the name {quote(name)} has a control or invisible character")
    return name


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one is probably a misspelling of."""
    by_folded = {each.casefold(): each for each in islice(known, _MOST_COMPARED)}
    close = get_close_matches(name[:MAX_NAME_LENGTH].casefold(), by_folded, n=1, cutoff=0.65)
    return by_folded[close[0]] if close else None


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """A message for a name that is not among the known ones."""
    choices = list(dict.fromkeys(islice(known, _MOST_COMPARED)))
    message = f"unknown {what} {quote(name)}"
    if close := nearest(name, choices):
        return f"{message}; did you mean {quote(close)}?"
    if 0 < len(choices) <= _MOST_LISTED:
        return f"{message}; choose from {', '.join(choices)}"
    return message


def one_of(what: str, *choices: str, **spellings: str) -> Callable[[object], str]:
    """A reader of one word from a fixed set, in any case."""

    def read(value: object) -> str:
        text = scalar(value)
        if (word := spellings.get(text.lower(), text.lower())) not in choices:
            raise ValueError(unknown(what, text, choices))
        return word

    return read


NAME_SCHEMA = WithJsonSchema({"type": ["string", "number", "boolean"]})
Name = Annotated[str, BeforeValidator(read_name), NAME_SCHEMA]
