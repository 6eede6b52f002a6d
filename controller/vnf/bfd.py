"""Turns on Bidirectional Forwarding Detection (BFD) at the local ends of links, and off again.

Each interface that gets BFD is marked in Open vSwitch's database, with the controller's own
name. BFD that lacks the mark is somebody else's, and its link is left as it is.
"""

from collections.abc import Collection, Container, Iterator, Mapping

from controller.values.network import BfdLink, End
from controller.vnf.ovs import BFD_OWNER_KEY, Layout, Port

Settings = Mapping[str, str]

# The far end gives up after `mult` times `min_tx` milliseconds. Of the ways to make 80 ms, many
# short intervals are the least likely to be all lost by chance.
FAST: Settings = {"enable": "true", "min_rx": "10", "min_tx": "10", "mult": "8"}
# BFD has no priority in a link's queue, where a packet may wait for seconds, and most may be lost.
# So a link that can be full gets a minute, and its silence is left to the controller's probes.
SLOW: Settings = {**FAST, "min_tx": "250", "mult": "240"}


def wanted_settings(
    layout: Layout, links: Collection[BfdLink], shaped: Container[str], *, far_ends_too: bool
) -> dict[str, Settings]:
    """The BFD settings that these links need, by interface. `shaped` ones have a limited rate.

    BFD at one end alone would take a link out of use. So both must be local, unless the
    `far_ends_too` are known to get it, from their own agents.
    """
    dpids = layout.dpids_by_bridge()
    names = {
        End(dpids[port.bridge], port.number): name
        for name, port in layout.ports.items()
        if port.bridge in dpids and port.number
    }
    wanted = {}
    for link in links:
        local = [names[end] for end in link.ends if end in names]
        is_covered = far_ends_too or len(local) == len(link.ends)
        if is_covered and all(_may_have_bfd(layout.ports[name]) for name in local):
            for name in local:
                wanted[name] = SLOW if link.was_full or name in shaped else FAST
    return wanted


def commands(layout: Layout, wanted: Mapping[str, Settings], owner: str) -> Iterator[list[str]]:
    """The commands of ovs-vsctl that leave `owner` with exactly the wanted settings."""
    for name, port in layout.ports.items():
        settings = wanted.get(name)
        if settings and (port.bfd_owner != owner or not settings.items() <= port.bfd.items()):
            pairs = (f"bfd:{key}={value}" for key, value in settings.items())
            mark = f"external_ids:{BFD_OWNER_KEY}={owner}"
            yield ["--if-exists", "set", "interface", name, mark, *pairs]
        elif not settings and port.bfd_owner == owner:
            yield ["--if-exists", "remove", "interface", name, "bfd", *FAST]
            yield ["--if-exists", "remove", "interface", name, "external_ids", BFD_OWNER_KEY]


def _may_have_bfd(port: Port) -> bool:
    """A patch port cannot go silent. Any controller's mark will do: one may have crashed."""
    return port.patch_peer is None and (port.bfd_owner is not None or not port.bfd)
