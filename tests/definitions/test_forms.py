"""Each form of input, through the library and through the command line."""

import json

import pytest

from placement.definitions import Definitions
from placement.reader import Source, read_sources
from placement.saved import load_plan
from tests.commands.support import run
from tests.definitions import forms


@pytest.mark.parametrize("form", forms.ACCEPTED, ids=lambda form: form.id)
def test_accepted(form: forms.Accepted) -> None:
    definitions = read_sources([Source("in.yaml", form.data)])
    assert form.pick(definitions) == form.value
    assert Definitions.model_validate_json(definitions.model_dump_json()) == definitions

    result = run("plan", "-", "--json", stdin=form.data)
    assert result.exit_code == 0
    assert load_plan(json.loads(result.stdout))[0] == definitions.problem()


@pytest.mark.parametrize("form", forms.REFUSED, ids=lambda form: form.id)
def test_refused(form: forms.Refused) -> None:
    result = run("plan", "-", stdin=form.data)
    assert (result.exit_code, result.stdout) == (2, "")
    [line] = result.stderr.splitlines()
    assert line.startswith(f"<stdin>:{form.line}: {form.field}")
    assert form.words in line


def test_oversized_file_is_refused() -> None:
    result = run("plan", "-", stdin=forms.oversized())
    assert result.exit_code == 2
    assert result.stderr == "<stdin>: is larger than the limit of 64 MiB\n"


def test_chain_with_no_path_is_rejected_alone() -> None:
    island = (
        "---\nnodes: [LOST]\nchains: [{name: far, from: SEAT, to: LOST, service: web, users: 1}]"
    )
    result = run("plan", "-", "--json", stdin=forms.text() + island)
    shop, far = json.loads(result.stdout)["chains"]
    assert (result.exit_code, shop["placed"], far["placed"]) == (1, True, False)
    assert "no path" in far["reason"]


@pytest.mark.parametrize("name", forms.HOSTILE_NAMES)
def test_names_stay_text_in_the_terminal(name: str) -> None:
    placed = run("plan", "-", stdin=forms.text(name=forms.quoted(name), node=forms.quoted(name)))
    assert f"\n{name} " in placed.stdout
    assert f"→ {name}" in placed.stdout
    rejected = run("plan", "-", stdin=forms.text(name=forms.quoted(name), bound="1ms"))
    assert f"Rejected {name} (latency)" in rejected.stdout


def test_all_faults_are_reported_at_once_in_order() -> None:
    broken = forms.text(dpid="0", latency="fast", source="SEATT", vnfs="[IDSP]", bound_key="bound")
    result = run("check", "-", "--json", stdin=broken)
    assert result.exit_code == 2
    assert [(fault["line"], fault["field"]) for fault in json.loads(result.stdout)["faults"]] == [
        (2, "nodes.SEAT.dpid"),
        (5, "links[0].latency"),
        (10, "chains[0].from"),
        (12, "chains[0].vnfs"),
        (14, "chains[0].bound"),
    ]
