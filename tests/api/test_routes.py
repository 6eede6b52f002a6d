"""The HTTP API as curl sees it, and the client on top of it."""

import json
import socket
import subprocess
import sys
from dataclasses import asdict, replace

import pytest

from chainloom.client import Client, UnreachableError
from controller.service import NotFoundError, RequestError, UnavailableError
from controller.status import PacketDescription
from placement.reader import DefinitionError, Source, read_sources
from placement.solvers import solve
from tests.api.support import ADDED, DELIVERED, HOSTILE, PROBLEMS, REFUSED, SHOP, SHOP_YAML, STATUS

BAD_YAML = SHOP_YAML + "  - {name: calls, from: a, to: b, service: voip, users: -1}\n"


def test_values_cross_the_wire_unchanged(served, service):
    client = Client(served.url)
    assert client.status() == STATUS
    assert client.apply_text(SHOP_YAML) == ADDED
    assert client.trace_chain(HOSTILE, reply=True) == DELIVERED
    assert client.probe() == service.probes


@pytest.mark.parametrize("count", [0, 1, 250, 251, 700])
def test_a_status_of_any_size_arrives_whole(served, service, count):
    chains = tuple(replace(SHOP, name=f"São {index}") for index in range(count))
    service.state = replace(STATUS, framework='"chains":[]', chains=chains, problems=PROBLEMS)
    answer = served.get("/api/v1/status")
    assert answer.headers["content-type"] == "application/json"
    assert answer.json == json.loads(json.dumps(asdict(service.state)))
    assert Client(served.url).status() == service.state


def test_the_client_reads_the_status_of_an_older_or_a_newer_controller(served, monkeypatch):
    newer = served.get("/api/v1/status").json | {"weather": "fine"}
    older = {key: value for key, value in newer.items() if key not in ("weather", "problems")}
    client = Client(served.url)
    for answer in (older, newer):
        monkeypatch.setattr(client, "_call", lambda *_, answer=answer: answer)
        assert client.status() == STATUS
    for answer in ([], {"ready": True}, newer | {"chains": [None]}):
        monkeypatch.setattr(client, "_call", lambda *_, answer=answer: answer)
        with pytest.raises(RequestError, match="the answer is not a controller's Status"):
            client.status()


def test_arguments_cross_the_wire_unchanged(served, service):
    client = Client(served.url)
    packet = PacketDescription("fd00::1", "fd00::2", "udp", 1, 65_535, 46)
    client.delete(["shop", HOSTILE], dry_run=True)
    client.consolidate(algorithm="ilp", time_limit=0.5, move_stateful=True)
    client.trace_chain(HOSTILE, reply=True)
    client.trace_packet(packet)
    client.probe(["a/b"])
    options = {"algorithm": "ilp", "time_limit": 0.5, "move_stateful": True, "dry_run": False}
    assert service.calls == [
        ("delete", ["shop", HOSTILE], {"dry_run": True}),
        ("consolidate", None, options),
        ("trace_chain", HOSTILE, True),
        ("trace_packet", packet),
        ("probe", ["a/b"]),
    ]


def test_the_placement_can_be_fetched_for_validation(served, service, monkeypatch):
    network = (
        "defaults: {cores: 8}\nnodes: {a: {}, b: {}}\nlinks: [{between: [a, b], latency: 1}]\n"
    )
    problem = read_sources([Source("net", (network + SHOP_YAML).encode())]).problem()
    plan = solve(problem)
    monkeypatch.setattr(service, "placement", lambda: (problem, plan), raising=False)
    fetched_problem, fetched_plan = Client(served.url).placement()
    assert fetched_problem.chains == problem.chains
    assert fetched_plan.embeddings == plan.embeddings != {}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("kind", ["application/yaml", "application/x-www-form-urlencoded"])
def test_a_raw_body_reaches_the_reader_as_sent(served, service, encoding, kind):
    body = SHOP_YAML.replace("shop", "São+Paulo%20").replace("\n", "\r\n").encode(encoding)
    answer = served.post("/api/v1/apply?name=mine.yaml&partial=true", body, content_type=kind)
    assert answer.status == 200
    assert service.calls == [("apply", [("mine.yaml", body)], {"dry_run": False, "partial": True})]


def test_several_files_keep_their_names_and_bytes(served, service):
    files = [
        ("net/São Paulo.yaml", "defaults: {cores: 8}\r\n".encode("utf-16")),
        ('say "hi"; a\\b.yaml', SHOP_YAML.encode()),
        ("empty.yaml", b""),
    ]
    Client(served.url).apply([Source(*file) for file in files])
    assert service.calls[0][1] == files


def test_bad_yaml_is_refused_with_file_line_and_cause(served, service):
    answer = served.post("/api/v1/apply?name=chains.yaml", BAD_YAML)
    assert answer.status == 422
    (fault,) = answer.json["faults"]
    assert (fault["file"], fault["line"]) == ("chains.yaml", 3)
    assert "users" in fault["field"]
    assert fault["cause"] in answer.json["error"]
    assert service.calls == []


def test_the_client_raises_the_faults_that_the_reader_found(served):
    sources = [Source("good.yaml", b"defaults: {cores: 8}"), Source("bad.yaml", BAD_YAML.encode())]
    with pytest.raises(DefinitionError) as local:
        read_sources(sources, live=True)
    with pytest.raises(DefinitionError) as remote:
        Client(served.url).apply(sources)
    assert remote.value.faults == local.value.faults


@pytest.mark.parametrize(("query", "status"), [("", 409), ("?dry_run=true", 200)])
def test_a_refused_apply_answers_with_its_outcome(served, service, query, status):
    service.outcome = REFUSED
    answer = served.post(f"/api/v1/apply{query}", SHOP_YAML)
    assert (answer.status, answer.json["ok"]) == (status, False)
    assert Client(served.url).apply_text(SHOP_YAML) == REFUSED


TEXT_PART = '--x\r\nContent-Disposition: form-data; name="file"\r\n\r\na: b\r\n--x--\r\n'


@pytest.mark.parametrize(
    ("path", "body", "kind", "cause"),
    [
        ("apply", "", "application/yaml", "no YAML"),
        ("apply?dry_run=maybe", SHOP_YAML, "application/yaml", "dry_run"),
        ("apply?dryrun=true", SHOP_YAML, "application/yaml", "dryrun"),
        ("apply", "rubbish", "multipart/form-data", "boundary"),
        ("apply", "rubbish", "multipart/form-data; boundary=x", "multipart"),
        ("apply", TEXT_PART, "multipart/form-data; boundary=x", "not a file"),
        ("delete", "{", "application/json", "JSON"),
        ("delete", b"\xff", "application/json", "body"),
        ("delete", '{"names": []}', "application/json", "names"),
        ("delete", '{"names": ["\\ud800"]}', "application/json", "names"),
        ("delete", '{"names": ["shop"], "dry_run": true}', "application/json", "dry_run"),
        ("consolidate", '{"dry_run": true}', "application/json", "no body"),
        ("consolidate?algorithm=os:system", None, "", "algorithm"),
        ("consolidate?time_limit=nan", None, "", "time_limit"),
        ("consolidate?time_limit=0", None, "", "time_limit"),
    ],
)
def test_a_malformed_change_names_its_cause_and_does_nothing(
    served, service, path, body, kind, cause
):
    answer = served.post(f"/api/v1/{path}", body, content_type=kind)
    assert answer.status == 400
    assert cause in answer.json["error"]
    assert service.calls == []


@pytest.mark.parametrize(
    ("packet", "cause"),
    [
        (PacketDescription("10.0.0.1", "h2"), "destination"),
        (PacketDescription("10.0.0.1", "fd00::2"), "IP versions"),
        (PacketDescription("10.0.0.1", "10.0.0.2", "tcp", dst_port=70_000), "dst_port"),
    ],
)
def test_a_malformed_packet_names_its_cause(served, packet, cause):
    with pytest.raises(RequestError, match=cause):
        Client(served.url).trace_packet(packet)


@pytest.mark.parametrize(
    ("kind", "status"), [(RequestError, 400), (NotFoundError, 404), (UnavailableError, 503)]
)
def test_errors_keep_their_kind(served, service, monkeypatch, kind, status):
    def fail():
        raise kind(HOSTILE)

    monkeypatch.setattr(service, "status", fail)
    assert served.get("/api/v1/status").status == status
    with pytest.raises(RequestError) as caught:
        Client(served.url).status()
    assert (type(caught.value), str(caught.value)) == (kind, HOSTILE)


def test_a_crash_is_reported_and_the_server_goes_on(served, service, monkeypatch):
    monkeypatch.setattr(service, "status", lambda: 1 / 0)
    with pytest.raises(RequestError, match=r"internal error \(ZeroDivisionError\)"):
        Client(served.url).status()
    assert Client(served.url).healthy()


@pytest.mark.parametrize(
    ("alive", "ready", "statuses"),
    [(True, True, [200, 200]), (True, False, [200, 503]), (False, True, [503, 503])],
)
def test_health_and_readiness(served, service, alive, ready, statuses):
    service.alive, service.state = alive, replace(STATUS, ready=ready)
    assert [served.get(path).status for path in ("/healthz", "/readyz")] == statuses
    assert Client(served.url).healthy() is alive


def test_openapi_marks_exactly_the_changes_as_needing_the_token(served):
    description = served.get("/openapi.json").json
    operations = [item for path in description["paths"].values() for item in path.items()]
    assert all(("security" in operation) == (verb == "post") for verb, operation in operations)
    assert all(operation["description"] for _, operation in operations)
    assert {"Status", "Outcome", "Refusal"} <= description["components"]["schemas"].keys()
    assert "HTTPValidationError" not in description["components"]["schemas"]


def test_nobody_listening_is_said_plainly():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        client = Client(f"127.0.0.1:{closed.getsockname()[1]}")
        assert not client.healthy()
        with pytest.raises(UnreachableError, match="no controller answers at http://127"):
            client.status()


@pytest.mark.parametrize("url", ["ftp://127.0.0.1", "http://", "127.0.0.1:port", "http://[::1"])
def test_a_bad_address_is_refused(url):
    with pytest.raises(RequestError, match="not a controller's address"):
        Client(url)


def test_the_remote_commands_load_no_heavy_library():
    modules = ", ".join(f"chainloom.commands.{name}" for name in ("apply", "status", "trace"))
    script = f"import sys, chainloom.cli, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"pydantic", "yaml", "fastapi", "networkx", "rich", "os_ken"} & set(loaded)
