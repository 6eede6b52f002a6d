"""Keeps docs/commands.md and docs/yaml.md true."""

import json
import re
from pathlib import Path

from placement import catalogue
from placement.definitions.schema import json_schema
from placement.reader import MAX_FILE_BYTES, tree
from placement.reader.faults import MAX_FAULTS
from placement.reader.sources import MAX_VALUES
from tests.commands import reference
from tests.commands.support import run
from tests.definitions import forms
from tests.definitions.support import NETWORK, chain, read

COMMANDS = reference.PAGE.read_text()
YAML = (reference.PAGE.parent / "yaml.md").read_text()


def _blocks(page: str, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def _cells(name: str) -> list[str]:
    [row] = re.findall(rf"^\| `{name}` \|(.*)\|$", YAML, re.MULTILINE)
    return [cell.strip() for cell in row.split("|")]


def test_reference_is_current() -> None:
    assert reference.page() == COMMANDS, "run: python tests/commands/reference.py"


def test_transcript_is_what_the_commands_print() -> None:
    def steady(text: str) -> list[str]:
        return [re.sub(r"[\d.]+ m?s\)", "", line).rstrip() for line in text.splitlines()]

    [transcript] = _blocks(COMMANDS, "console")
    for step in transcript.split("$ chainloom ")[1:]:
        command, _, printed = step.partition("\n")
        assert steady(run(*command.split()).stdout) == steady(printed)


def test_every_json_key_is_described() -> None:
    run("init")
    plan = json.loads(run("plan", "chainloom.yaml", "--json", "-o", "plan.json").stdout)
    report = json.loads(run("validate", "plan.json", "--json").stdout)
    keys = {*plan, *plan["chains"][0], *plan["nodes"][0], *report}
    assert {key for key in keys if f"`{key}`" not in COMMANDS} == set()


def test_every_yaml_key_is_described() -> None:
    schema = json_schema()
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model["properties"]}
    assert {key for key in keys if f"`{key}`" not in YAML} == set()


def test_yaml_examples_can_be_planned() -> None:
    Path("spare.yaml").write_text("nodes: [spare]")  # some examples have no network
    examples = _blocks(YAML, "yaml")
    assert {run("plan", "spare.yaml", "-", stdin=text).exit_code for text in examples} == {0}


def test_error_example_is_real() -> None:
    Path("shop.yaml").write_text(forms.text(source="SEATT", bound_key="max_latancy"))
    assert [run("check", "shop.yaml").stderr] == _blocks(YAML, "text")


def test_tables_of_built_in_values() -> None:
    for name in catalogue.SERVICES:
        vnfs, bound, rate = _cells(name)
        spelt = f"users: 1, vnfs: {vnfs}, max_latency: {bound}, bandwidth_per_user: {rate}"
        named = f"users: 1, service: {name}"
        assert read(NETWORK, chain(spelt)).problem() == read(NETWORK, chain(named)).problem()
    for name in catalogue.VNFS:
        cores, kind, _ = _cells(name)
        spelt = f"vnfs: {{{name}: {{cores_per_user: {cores}, kind: {kind}}}}}"
        assert read(spelt).vnf(name) == read("").vnf(name)
    keys = ("cores", "context_switch_latency", "upscaling_latency", "overhead_ratio")
    defaults = json.dumps({"defaults": {key: _cells(key)[-1] for key in keys}})
    assert read(defaults).node("any") == read("").node("any")


def test_stated_limits() -> None:
    assert f"| File size | {MAX_FILE_BYTES // 2**20} MiB |" in YAML
    assert f"| Values: list items and keys | {MAX_VALUES:,}. " in YAML
    assert f"| Nesting | {tree.MAX_DEPTH} levels |" in YAML
    assert f"| {tree.ALIAS_ALLOWANCE:,}, and {tree.ALIAS_FACTOR} more " in YAML
    assert f"| Faults reported | {MAX_FAULTS:,} |" in YAML
