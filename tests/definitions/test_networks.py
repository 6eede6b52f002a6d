"""GraphML, GML, topohub and the built-in network."""

import sys
from pathlib import Path

import pytest

from placement.reader import DefinitionError, Source, load_sources, read_files, read_sources
from tests.definitions.support import faults, read

NETWORKS = Path(__file__).parent / "networks"
CASES = Path(__file__).parents[1] / "cases"
# Along the equator, at 200 km a millisecond.
TEN_DEGREES_NS = 5_560_000


@pytest.mark.parametrize("name", ["zoo.gml", "zoo.graphml"])
def test_gaps_and_repeats_of_the_zoo(name: str, caplog: pytest.LogCaptureFixture) -> None:
    definitions = read_files([NETWORKS / name])
    assert list(definitions.nodes) == ["Greenwich", "Twin-1", "Twin-2", "3", "Zürich & Co"]
    assert definitions.nodes["3"].longitude == 10
    assert {link.ends: (link.latency_ns, link.bandwidth_bps) for link in definitions.links} == {
        frozenset({"Greenwich", "3"}): (TEN_DEGREES_NS, None),
        frozenset({"3", "Twin-1"}): (TEN_DEGREES_NS, None),
        frozenset({"Twin-1", "Twin-2"}): (11_119_000, 3_500_000_000),
        frozenset({"Twin-2", "Zürich & Co"}): (0, None),
    }
    assert "2 of 5 nodes have no coordinates" in caplog.text
    assert read_sources([Source("pasted", (NETWORKS / name).read_bytes())]) == definitions


def test_yaml_amends_a_published_network() -> None:
    changes = "nodes: {Greenwich: {cores: 0}}\nlinks: [{between: [3, Greenwich], latency: 1}]"
    network = read(changes, (NETWORKS / "zoo.gml").read_text()).problem().network
    assert network.nodes["Greenwich"].nanocores == 0
    assert network.links["Greenwich", "3"].latency_ns == 1_000_000
    assert network.links["3", "Twin-1"].latency_ns == TEN_DEGREES_NS


def test_given_latency_wins_and_none_at_all_is_said(caplog: pytest.LogCaptureFixture) -> None:
    definitions = read(
        'graph [ multigraph 1 node [ id 0 label "São" ] node [ id 1 ] node [ id 2 ] '
        'edge [ source 0 target 1 delay "7ms" ] edge [ source 1 target 2 ] ]'
    )
    assert [(link.between, link.latency_ns) for link in definitions.links] == [
        (("São", "1"), 7_000_000),
        (("1", "2"), 1_000_000),
    ]
    assert "1 of 2 links have neither latency nor coordinates" in caplog.text


def test_two_directions_are_one_link() -> None:
    [link] = read(
        "graph [ directed 1 node [ id 0 ] node [ id 1 ] "
        "edge [ source 0 target 1 latency 2 bandwidth 5 ] "
        "edge [ source 1 target 0 latency 2 bandwidth 5 ] ]"
    ).links
    assert (link.latency_ns, link.bandwidth_bps) == (2_000_000, 5)


def test_guessed_position_can_cross_the_date_line() -> None:
    definitions = read(
        "graph [ node [ id 0 Latitude 0 Longitude 170 ] node [ id 1 Latitude 0 Longitude -170 ] "
        "node [ id 2 ] edge [ source 0 target 2 ] edge [ source 1 target 2 ] ]"
    )
    assert [link.latency_ns for link in definitions.links] == [TEN_DEGREES_NS] * 2


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("<graphml>\n<graph>\n</graphml>", "1.yaml:3: not valid XML"),
        ('<!DOCTYPE g [\n<!ENTITY a "b">]><graphml/>', "1.yaml:2: XML entities"),
        ("graph [\n node [ id ? ]", "1.yaml:2: not valid GML"),
        ("graph [ " + "a [ " * 5_000, "1.yaml: not valid GML: nesting is too deep"),
        ("graph [ ]", "1.yaml: has no nodes"),
        ("graph [ node [ id 0 Latitude 99 ] ]", "1.yaml: node '0': latitude: must be from"),
    ],
    ids=lambda text: text[:30],
)
def test_broken_network(text: str, start: str) -> None:
    assert faults(text)[0].startswith(start)


def test_topohub_by_name() -> None:
    network = read_files(["topohub:topozoo/abilene"]).problem().network
    assert (len(network.nodes), len(network.links)) == (11, 28)
    assert network.links["Chicago", "New York"].latency_ns == pytest.approx(5_730_000, rel=0.01)
    on_a_plane = read_files(["topohub:gabriel/25/0"])
    assert on_a_plane.nodes["R0"].latitude is None
    assert all(link.latency_ns for link in on_a_plane.links)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("topohub:topozoo/Abilen", "did you mean 'topozoo/Abilene'?"),
        ("topohub:abilene", "sndlib/abilene or topozoo/Abilene"),
        ("builtin:internet", "did you mean 'internet2'?"),
        ("/no/such/file.yaml", "cannot be read: No such file"),
    ],
)
def test_unknown_source(name: str, words: str) -> None:
    with pytest.raises(DefinitionError) as caught:
        load_sources([name])
    assert words in str(caught.value)


def test_missing_extra_says_how_to_install(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setitem(sys.modules, "topohub", None)
    with pytest.raises(DefinitionError, match=r"pip install .*\[topohub\]"):
        load_sources(["topohub:topozoo/Abilene"])


def test_builtin_reconstruction_is_that_of_the_cases() -> None:
    built_in = read_files(["builtin:internet2"]).problem().network
    case = read_files([CASES / "small-01.yaml"]).problem().network
    assert (built_in.links, built_in.vnfs) == (case.links, case.vnfs)
