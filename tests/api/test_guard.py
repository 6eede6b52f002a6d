"""Only the token's holder changes anything, and the token goes only to its own controller."""

import json
import os
import stat
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from chainloom.client import AccessError, Client
from controller.api import guard
from controller.api.token import TokenError, ensure_token, read_token
from controller.service import RequestError
from tests.api.support import SHOP_YAML, FakeService, serving

APPLY = "/api/v1/apply"


@pytest.mark.parametrize("header", [None, "Bearer", "Bearer wrong", "Bearer é", "Basic {token}"])
def test_every_change_needs_the_token(served, service, header):
    headers = {"authorization": header.format(token=served.access.token)} if header else {}
    paths = served.get("/openapi.json").json["paths"]
    changes = [path for path, operations in paths.items() if "post" in operations]
    assert APPLY in changes
    for path in changes:
        assert served.request("POST", path, SHOP_YAML, **headers).status == 401
    assert service.calls == []


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "http://other.example"},
        {"origin": "null"},
        {"origin": "http://127.0.0.1:1"},
        {"sec_fetch_site": "cross-site"},
        {"sec_fetch_site": "same-site"},
    ],
)
def test_another_web_page_can_neither_read_nor_change(served, service, headers):
    answers = served.post(APPLY, SHOP_YAML, **headers), served.get("/api/v1/status", **headers)
    assert [answer.status for answer in answers] == [403, 403]
    assert not any("access-control-allow-origin" in answer.headers for answer in answers)
    assert service.calls == []


def test_our_own_page_and_links_to_it_work(served):
    assert served.post(APPLY, SHOP_YAML, origin=served.url).status == 200
    assert served.get("/", sec_fetch_site="cross-site").status == 200


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:1234", 200),
        ("[::1]:9653", 200),
        ("SDN.example", 200),
        ("rebound.example", 421),
        ("127.0.0.1.rebound.example", 421),
        ("localhost.rebound.example:9653", 421),
        ("[", 421),
    ],
)
def test_only_known_host_names_are_served(served, host, status):
    assert served.get("/api/v1/status", host=host).status == status


def test_callers_from_elsewhere_need_the_token_even_to_read(served):
    elsewhere = {"x_forwarded_for": "192.0.2.7"}
    for path in ("/api/v1/status", "/api/page/layout", "/metrics"):
        assert served.get(path, **elsewhere).status == 401
        assert served.get(path, authorization=served.bearer, **elsewhere).status == 200
    assert [served.get(path, **elsewhere).status for path in ("/", "/healthz")] == [200, 200]


def test_the_page_runs_only_its_own_scripts_and_cannot_be_framed(served):
    policy = served.get("/").headers["content-security-policy"].split("; ")
    assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= set(policy)


def test_a_program_cannot_be_pushed(served, service):
    answer = served.post(APPLY, "vnfs:\n  DPI: {cores_per_user: 0.1, command: /bin/true}\n")
    assert answer.status == 422
    assert "command" in answer.json["error"]
    assert service.calls == []


def test_an_oversized_request_is_refused_however_it_is_sent(served, service, monkeypatch):
    monkeypatch.setattr(guard, "MAX_REQUEST_BYTES", 2**20)
    comment = b"#" * 2**19 + b"\n"
    assert served.post(APPLY, None, content_length=str(2**40)).status == 413
    assert served.post(APPLY, iter([comment] * 3)).status == 413
    assert served.post("/api/v1/delete", iter([comment] * 3)).status == 413
    with pytest.raises(RequestError, match="larger than"):
        Client(served.url).apply_bytes([("large.yaml", comment * 20)])
    assert service.calls == []
    assert served.post(APPLY, iter([comment, SHOP_YAML.encode()])).status == 200


def test_the_token_is_private_and_outlives_a_restart(tmp_path):
    path = tmp_path / "state" / "token"
    token = ensure_token(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert ensure_token(path) == token != ensure_token(tmp_path / "other" / "token")


def test_an_exposed_or_damaged_token_is_not_used(tmp_path):
    path = tmp_path / "token"
    ensure_token(path)
    path.chmod(0o644)
    with pytest.raises(TokenError, match="open to other users"):
        ensure_token(path)
    path.chmod(0o600)
    path.write_text("")
    with pytest.raises(TokenError, match="does not hold"):
        ensure_token(path)


def test_only_a_token_file_is_read_as_one(tmp_path):
    (tmp_path / "notes").write_text(ensure_token(tmp_path / "state" / "token"))
    os.mkfifo(tmp_path / "token")
    for name in ("notes", "token"):
        with pytest.raises(TokenError):
            read_token(tmp_path / name)


def test_the_client_finds_the_token_of_each_local_controller(served, tmp_path):
    with serving(FakeService(), tmp_path) as other:
        for server in (served, other):
            assert Client(server.url).apply_text(SHOP_YAML).applied
            assert Client(server.url).page_url() == f"{server.url}/#token={server.access.token}"
        with pytest.raises(AccessError, match="not this controller's"):
            Client(other.url, served.access.token).apply_text(SHOP_YAML)


def test_a_user_who_may_not_read_the_token_is_told_what_to_do(served, monkeypatch):
    def denied(path):  # file modes do not stop root, who runs the tests with real switches
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr("chainloom.client.read_token", denied)
    with pytest.raises(AccessError, match=f"may not read {served.access.token_file}: use sudo"):
        Client(served.url).delete(["shop"])


@contextmanager
def stranger(answer_for):
    """A server that is not the controller. Gives its address, and all that it was sent."""
    heard = []

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            heard.append(f"{self.requestline}\n{self.headers}")
            body = answer_for(self.path)
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", heard
        finally:
            server.shutdown()


@pytest.mark.parametrize("behaviour", ["names the file", "relays", "is a web site", "says null"])
def test_the_token_is_not_sent_to_another_server(served, behaviour):
    claim = {"token_file": str(served.access.token_file), "proof": "0" * 64}
    answer_for = {
        "names the file": lambda _: json.dumps(claim).encode(),
        "relays": lambda path: served.get(path).body,
        "is a web site": lambda _: b"<html>",
        "says null": lambda _: b"null",
    }[behaviour]
    with stranger(answer_for) as (url, heard), pytest.raises(AccessError, match="could not prove"):
        Client(url).apply_text(SHOP_YAML)
    assert len(heard) == 1
    assert served.access.token not in heard[0]
