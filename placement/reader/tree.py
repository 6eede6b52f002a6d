"""YAML as mappings, lists and text that remember their lines.

Every scalar stays text, because only its field knows whether `010` is a name or a number. The
tree is built from the parser's events without recursion, so limits apply as it grows. Plain JSON
on one line, as programs send it, gives the same tree by a faster parser.
"""

import json
import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import yaml

from placement.definitions.quantities import quote
from placement.reader.faults import DefinitionError, Fault, Faults, refusal
from placement.reader.sources import MAX_VALUES, TOO_MANY_VALUES

MAX_DEPTH = 32
# Aliases may repeat this many values, and so many more for each value that is written out.
ALIAS_ALLOWANCE = 100_000
ALIAS_FACTOR = 50
_CHARACTERS_PER_VALUE = 64
NO_BREAK_SPACE = "a no-break space stands where YAML needs a plain space"
_ODD_SPACE = re.compile("(?:^ *|[:-])\u00a0")
_TOO_DEEP = f"nesting is deeper than {MAX_DEPTH} levels"
_MERGE_KEY = "<<"
# YAML reads such JSON just as JSON does: printable ASCII without escapes, and no gap after a key.
_PLAIN_JSON = re.compile(r"\{[ -\[\]-~]*\n?")
_GAP_AFTER_KEY = re.compile(r'" +:')
_LONGEST_JSON = 2**21  # its parser cannot be interrupted
_LONGEST_JSON_KEY = 1_000  # YAML looks for the colon no further than 1,024 characters
_STANDARD_TAG = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|null|map|seq)")
_Parser = yaml.CBaseLoader if yaml.__with_libyaml__ else yaml.BaseLoader

Value: TypeAlias = "str | Map | List"


class Map(dict[str, Value]):
    """A mapping, with the line of each key."""

    __slots__ = ("line", "lines")

    def __init__(self, line: int) -> None:
        self.line = line
        self.lines: dict[str, int] = {}

    def put(self, key: str, value: Value, line: int) -> None:
        self[key] = value
        self.lines[key] = line


class List(list[Value]):
    """A list, with the line of each item."""

    __slots__ = ("line", "lines")

    def __init__(self, line: int) -> None:
        self.line = line
        self.lines: list[int] = []


@dataclass(slots=True)
class _Open:
    """A collection whose end has not come yet, and the key that waits for its value."""

    value: Map | List
    anchor: str | None = None
    size_at_start: int = 0
    key: str | None = None
    key_line: int = 0


def parse_documents(file: str, text: str, faults: Faults) -> List:
    """Each document of a file. Raises DefinitionError if it is not YAML, or past a limit."""
    if documents := _parse_plain_json(text):
        return documents
    try:
        return _Builder(file, faults).build(text)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(file, text, error) from None
    except yaml.reader.ReaderError as error:
        character = chr(int(error.character))
        line = text.count("\n", 0, max(text.find(character), 0)) + 1
        cause = f"has the control character {character!a}; is this a text file?"
        raise refusal(file, line, cause) from None


def _parse_plain_json(text: str) -> List | None:
    """The one document of plain JSON. None leaves the text, and any fault in it, to YAML."""
    if len(text) > _LONGEST_JSON or not _PLAIN_JSON.fullmatch(text) or _GAP_AFTER_KEY.search(text):
        return None
    try:
        parsed = json.loads(
            text, object_pairs_hook=tuple, parse_int=str, parse_float=str, parse_constant=str
        )
        return _json_list([parsed], 0)
    except (ValueError, RecursionError):
        return None


def _json_value(parsed: Any, depth: int) -> Value:
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    if type(parsed) is tuple:
        return _json_map(parsed, depth)
    return _json_list(parsed, depth) if type(parsed) is list else json.dumps(parsed)


def _json_list(items: list[Any], depth: int) -> List:
    values = List(1)
    values += [item if type(item) is str else _json_value(item, depth + 1) for item in items]
    values.lines = [1] * len(values)
    return values


def _json_map(pairs: tuple[tuple[str, Any], ...], depth: int) -> Map:
    mapping = Map(1)
    for key, value in pairs:
        if key in mapping or key == _MERGE_KEY or value == "" or len(key) > _LONGEST_JSON_KEY:
            raise ValueError("YAML may give this key a meaning, or find fault with it")
        mapping[key] = value if type(value) is str else _json_value(value, depth + 1)
    mapping.lines = dict.fromkeys(mapping, 1)
    return mapping


class _Builder:
    def __init__(self, file: str, faults: Faults) -> None:
        self._file = file
        self._faults = faults
        self._documents = List(1)
        self._open = [_Open(self._documents)]
        self._anchors: dict[str, tuple[Value, int]] = {}
        self._written = 0
        self._repeated = 0
        self._values = 0

    def build(self, text: str) -> List:
        parser: Any = _Parser(text)
        for event in iter(parser.get_event, None):
            kind = type(event)
            line = event.start_mark.line + 1
            self._written += 1
            if kind is yaml.ScalarEvent:
                if event.tag or event.anchor:
                    self._check_tag(event.tag, line)
                    self._name(event.anchor, event.value, len(event.value) // _CHARACTERS_PER_VALUE)
                self._add(event.value, line)
            elif kind is yaml.MappingStartEvent:
                self._start(Map(line), event)
            elif kind is yaml.SequenceStartEvent:
                self._start(List(line), event)
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                self._end()
            elif kind is yaml.AliasEvent:
                self._add(self._follow(event.anchor, line), line)
        return self._documents

    def _start(self, value: Map | List, event: Any) -> None:
        if len(self._open) > MAX_DEPTH:
            raise refusal(self._file, value.line, _TOO_DEEP)
        if event.tag:
            self._check_tag(event.tag, value.line)
        self._open.append(_Open(value, event.anchor, self._written + self._repeated))

    def _end(self) -> None:
        done = self._open[-1]
        if isinstance(done.value, Map) and _MERGE_KEY in done.value:
            self._merge(done.value)
        self._open.pop()
        if done.anchor:
            self._name(done.anchor, done.value, self._written + self._repeated - done.size_at_start)
        self._add(done.value, done.value.line)

    def _add(self, value: Value, line: int) -> None:
        parent = self._open[-1]
        if parent.key is None:
            self._values += 1
            if self._values > MAX_VALUES:
                raise refusal(self._file, line, TOO_MANY_VALUES)
        if isinstance(parent.value, List):
            parent.value.append(value)
            parent.value.lines.append(line)
        elif parent.key is None:
            if not isinstance(value, str):
                raise refusal(self._file, line, "a key must be text; put it in quotes")
            parent.key, parent.key_line = value, line
        else:
            key, parent.key = parent.key, None
            if value == "" and _rejoin_number(parent.value, key, parent.key_line):
                return
            if key in parent.value:
                cause = (
                    f"appears twice, on line {parent.value.lines[key]} and line {parent.key_line}"
                )
                self._fault(parent.key_line, key, cause)
            else:
                parent.value.put(key, value, parent.key_line)

    def _merge(self, mapping: Map) -> None:
        merged, line = mapping.pop(_MERGE_KEY), mapping.lines.pop(_MERGE_KEY)
        for other in merged if isinstance(merged, List) else [merged]:
            if not isinstance(other, Map):
                self._fault(line, _MERGE_KEY, "only mappings can be merged")
                continue
            for key, value in other.items():
                if key not in mapping:
                    mapping.put(key, value, other.lines[key])

    def _name(self, anchor: str | None, value: Value, size: int) -> None:
        if anchor:
            self._anchors[anchor] = value, size

    def _follow(self, anchor: str, line: int) -> Value:
        if anchor not in self._anchors:
            cause = f"the alias {quote(anchor)} has no complete anchor before it"
            raise refusal(self._file, line, cause)
        value, size = self._anchors[anchor]
        self._repeated += size
        if self._repeated > ALIAS_ALLOWANCE + ALIAS_FACTOR * self._written:
            cause = f"aliases expand the file to more than {ALIAS_FACTOR} times its size"
            raise refusal(self._file, line, cause)
        return value

    def _check_tag(self, tag: str | None, line: int) -> None:
        if tag and not _STANDARD_TAG.fullmatch(tag):
            cause = f"the tag {quote(tag)} is not supported; put text that starts with ! in quotes"
            raise refusal(self._file, line, cause)

    def _fault(self, line: int, key: str, cause: str) -> None:
        steps = [
            f"[{len(parent.value)}]" if isinstance(parent.value, List) else f".{parent.key}"
            for parent in self._open[1:-1]
        ]
        field = "".join([*steps, f".{key}"]).removeprefix(".")
        self._faults.add(Fault(self._file, line, field, cause))


def _rejoin_number(mapping: Map, key: str, line: int) -> bool:
    """Undo YAML's reading of {users: 1,000} as two keys, so that the field sees the comma."""
    if not (mapping and key[:1].isdigit()):
        return False
    previous, value = next(reversed(mapping.items()))
    if mapping.lines[previous] != line or not isinstance(value, str) or not value[-1:].isdigit():
        return False
    # No valid value is this long, and joining without end would take quadratic time.
    mapping[previous] = f"{value[:_CHARACTERS_PER_VALUE]},{key}"
    return True


def _syntax_error(file: str, text: str, error: yaml.MarkedYAMLError) -> DefinitionError:
    number = error.problem_mark.line if error.problem_mark else 0
    lines = text.split("\n", number + 1)
    number = min(number, len(lines) - 1)
    indentation = re.split(r"[^\s-]", lines[number], maxsplit=1)[0]
    cause = f"not valid YAML: {error.problem}"
    if "nesting depth" in cause:
        # libyaml reads ahead, and may meet its own limit before we meet ours.
        cause = _TOO_DEEP
    elif "\t" in indentation:
        cause = "a tab is used as indentation; YAML needs spaces"
    elif odd := [n for n in (number, max(number - 1, 0)) if _ODD_SPACE.search(lines[n])]:
        number, cause = odd[0], NO_BREAK_SPACE
    elif lines[number].startswith("```"):
        cause = "a Markdown fence is not YAML; remove the lines of backticks"
    elif error.context and error.context_mark and error.context_mark.line != number:
        cause += f" {error.context} that starts on line {error.context_mark.line + 1}"
    return refusal(file, number + 1, cause)
