"""JSON on one line takes a faster parser, which must never read it otherwise than YAML does."""

import json
import random

import pytest

from placement.reader import DefinitionError, tree
from placement.reader.faults import Faults

SCALARS = [
    *("true", "false", "null", "NaN", "-Infinity", "0", "-0", "-1", "1.50", "1E+3", "010", "1,000"),
    *('""', '"a"', '" a  b "', '"# &a *b !c"', '"1"', '"a: b"', '"\\n"', '"\\ud83d"', '"é"', "a"),
]
KEYS = ['"a"', '"b"', '"c"', '"d"', '"1"', '"000"', '""', '"<<"', '"? -"', '"a" ', "e"]


def text_of(rng, depth=0):
    shape = rng.random() if depth else 1
    if depth > 3 or shape < 0.6:
        return rng.choice(SCALARS)
    comma, colon = rng.choice([(", ", ": "), (",", ":"), (" ,  ", ":  ")])
    items = [text_of(rng, depth + 1) for _ in range(rng.randrange(4))]
    if shape < 0.8:
        return f"[{comma.join(items)}]"
    return "{" + comma.join(rng.choice(KEYS) + colon + item for item in items) + "}"


def described(value):
    if isinstance(value, str):
        return value
    items = value.items() if isinstance(value, tree.Map) else enumerate(value)
    return type(value), value.line, value.lines, [(key, described(item)) for key, item in items]


def reading(text):
    faults = Faults(["f"])
    try:
        documents = tree.parse_documents("f", text, faults)
        faults.raise_if_any()
    except DefinitionError as error:
        return error.faults
    return described(documents)


def assert_read_as_by_yaml(texts):
    either_way = [reading(text) for text in texts]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tree, "_parse_plain_json", lambda _: None)
        for text, found in zip(texts, either_way, strict=True):
            assert found == reading(text), text


def test_random_texts_give_the_same_tree_or_the_same_faults():
    rng = random.Random(0)
    texts = [text_of(rng) + rng.choice(["", "", "\n", " ", "}", "\n{}"]) for _ in range(6_000)]
    assert 1_000 < sum(tree._parse_plain_json(text) is not None for text in texts) < 5_000
    assert_read_as_by_yaml(texts)


def test_the_limits_are_the_same():
    depths = (*range(tree.MAX_DEPTH - 2, tree.MAX_DEPTH + 2), 5_000)
    texts = [f'{{"a": {"[" * n}{core}{"]" * n}}}' for n in depths for core in ("", "true", '"a"')]
    texts += [json.dumps({"k" * length: 1}) for length in (1_000, 1_022, 1_023, 2_000)]
    texts += ['{"a"' + " " * 2_000 + ": 1}", '{"a": ' + "9" * 5_000 + "}", '{"a": "\x7f"}']
    assert_read_as_by_yaml(texts)
