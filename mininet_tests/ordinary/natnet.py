"""Runs Mininet's natnet topology until its input ends, and prints its nodes' pids."""

import io
import json
import sys
from functools import partial

from mininet import net, nodelib
from mininet.examples.natnet import InternetTopo
from mininet.link import TCULink
from mininet.node import OVSSwitch, RemoteController


def _cmd(node, *arguments, **options):
    is_service = str(arguments[0]).startswith("service ")
    return "" if is_service else super(nodelib.NAT, node).cmd(*arguments, **options)


def main() -> None:
    # Stock Mininet would raise the machine's limits, edit /etc/network/interfaces, and restart
    # NetworkManager.
    net.fixLimits = lambda: None
    nodelib.open = lambda *_: io.StringIO()
    nodelib.NAT.cmd = _cmd
    network = net.Mininet(
        InternetTopo(),
        switch=partial(OVSSwitch, datapath="user"),
        link=TCULink,  # no checksum offload, which the userspace datapath does not complete
        controller=partial(RemoteController, port=6653),
    )
    network.start()
    print(json.dumps({host.name: host.pid for host in network.hosts}), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
