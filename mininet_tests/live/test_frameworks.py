"""The same app on os-ken and on Ryu, in the clear and over TLS."""

import subprocess
from pathlib import Path

import pytest

from mininet_tests.live.common import network, start_fast, udp, wait_for_path
from mininet_tests.steering.network import assert_crosses, chain, definitions, route
from mininet_tests.support import wait_for


def self_signed(directory: Path, name: str) -> tuple[Path, Path]:
    key, certificate = directory / f"{name}.key", directory / f"{name}.pem"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    return key, certificate


def test_ryu_steers_and_fails_over(start_lab):
    lab = start_fast(start_lab, "--framework", "ryu")
    assert "greenlet" in Path(f"/proc/{lab.controller.process.pid}/maps").read_text()
    lab.apply(definitions(chain("web", ["NAT", "FW"], match={"protocol": "tcp"}), NAT="B", FW="C"))
    assert assert_crosses(lab, route("NAT@B", "FW@C"), "tcp", 80).startswith("10.200.")
    lab.set_link("C", "D", up=False)
    wait_for_path(lab, "web", "ABCFD")
    with lab.talk("h1", "h4", "tcp", 81) as talk:
        assert talk.transfer(2_000_000)
    assert lab.client.trace_chain("web").delivered


@pytest.mark.parametrize("framework", ["os-ken", "ryu"])
def test_tls_admits_only_switches_with_a_trusted_certificate(start_lab, tmp_path, framework):
    ours, trusted, stranger = (self_signed(tmp_path, n) for n in ("ours", "trusted", "stranger"))
    lab = start_lab(network(delays=False), controller=False)
    tls = ["--tls-key", ours[0], "--tls-cert", ours[1], "--tls-ca", trusted[1]]
    lab.controller.start("--framework", framework, *tls)

    lab.vsctl("set-ssl", *stranger, ours[1])
    lab.connect_switches("ssl:127.0.0.1:6653")
    wait_for(lambda: "certificate verify failed" in lab.controller.log.read_text(), "a refusal")
    assert not any(node.connected for node in lab.status().nodes)

    lab.vsctl("set-ssl", *trusted, ours[1])
    lab.wait_for_discovery()
    lab.announce_hosts()
    lab.apply(
        definitions(*(chain(f"c{n}", ["FW"], match=udp(5000 + n)) for n in range(100)), FW="B")
    )
    assert_crosses(lab, route("FW@B"), "udp", 5099)
