"""`chainloom status`: what a running controller sees."""

import json
import re
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import click

from chainloom import output, remote
from chainloom.client import Client
from chainloom.remote import decimal
from controller.status import ClusterStatus, LinkStatus, Status

if TYPE_CHECKING:
    from rich.table import Table
    from rich.text import Text

_LOCAL_PORT = 0xFFFF_FFFE


@click.command()
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option(
    "-a", "--all", "everything", is_flag=True, help="Also list instances, links and hosts."
)
@click.option("--page", is_flag=True, help="Print only the live page's address, with the token.")
@remote.with_client
def command(
    client: Client, names: tuple[str, ...], everything: bool, page: bool, as_json: bool
) -> None:
    """Show the nodes and chains of a running controller, or only the named chains."""
    if page:
        address = client.page_url()
        click.echo(json.dumps({"page": address}) if as_json else address)
        return
    status = client.status()
    if names:
        chains = {chain.name: chain for chain in status.chains}
        if unknown := [name for name in names if name not in chains]:
            raise output.BadInput(f"no chain is named {', '.join(map(repr, unknown))}")
        status = replace(status, chains=tuple(chains[name] for name in names))
    if as_json:
        output.print_json(asdict(status))
        return
    tables = [_chains(status), _autoscaled(status)]
    if not names:
        click.echo(output.printable("\n".join(_headlines(status))) + "\n")
        tables.insert(0, _nodes(status))
    if everything:
        tables += [_instances(status), _links(status), _hosts(status)]
    console = output.console()
    for index, table in enumerate(table for table in tables if table.rows):
        console.print(*([""] if index else []), table)
    if status.emulates_costs:
        click.echo(f"\n{remote.EMULATED}")


def _headlines(status: Status) -> Iterator[str]:
    cables: dict[frozenset[tuple[str, int]], bool] = {}
    for link in status.links:
        ends = frozenset([(link.source, link.source_port), (link.target, link.target_port)])
        cables[ends] = link.up and cables.get(ends, True)
    yield (
        f"{'Ready' if status.ready else 'Not ready'}, on {status.framework}. "
        f"Switches connected: {sum(n.connected for n in status.nodes)} of {len(status.nodes)}. "
        f"Links up: {sum(cables.values())} of {len(cables)}. Hosts: {len(status.hosts)}."
    )
    active = sum(chain.state == "active" for chain in status.chains)
    yield (
        f"Chains active: {active:,} of {len(status.chains):,}, with "
        f"{output.count(len(status.instances), 'instance')} on "
        f"{output.count(sum(node.active for node in status.nodes), 'node')}."
    )
    yield from _nodes_needed(status)
    if status.cluster:
        yield from _cluster(status.cluster)
    if not any(node.connected for node in status.nodes):
        yield _where_to_connect(status.listening)
    yield from remote.problem_lines(status.problems)
    for ends in (ends for ends, up in cables.items() if not up):
        yield "Link down: " + " - ".join(
            f"{node} port {_port(port)}" for node, port in sorted(ends)
        )
    if status.reload and not status.reload.ok:
        yield f"The last reload failed, and the last good state is kept:\n{status.reload.error}"


def _cluster(cluster: ClusterStatus) -> Iterator[str]:
    standbys = ", ".join(each for each in cluster.controllers if each != cluster.leader)
    yield f"Leader: {cluster.leader}. Standing by: {standbys or 'none'}."
    agents = (
        f"{agent.name} ({', '.join(agent.nodes) or 'no node'}{'' if agent.up else '; down'})"
        for agent in cluster.agents
    )
    yield f"Agents: {', '.join(agents) or 'none; run `chainloom agent` on each server'}."


def _nodes_needed(status: Status) -> Iterator[str]:
    """How many nodes would do, if that is known and there is more than one to choose from."""
    active, needed = sum(node.active for node in status.nodes), status.nodes_needed
    if needed is None or active <= 1:
        return
    nodes = output.count(needed, "node")
    if needed >= active:
        yield f"{nodes} are in use, and no way to free one was found."
    elif status.algorithm == "hca":
        yield f"{nodes} would do: run `chainloom consolidate` to free {active - needed}."
    else:
        yield f"{nodes} would do: chains move in the background, a few at a time."


def _where_to_connect(listening: tuple[str, ...]) -> str:
    if not listening:  # an older controller does not say
        return "No switch is connected. The controller's log says where it listens for them."
    target = re.sub(r":(0\.0\.0\.0|\[::\]):", ":ADDRESS:", listening[0])
    return (
        f"No switch is connected. The controller listens for them on {' and '.join(listening)}: "
        f"run `ovs-vsctl set-controller BRIDGE {target}`, or give Mininet a RemoteController there."
    )


def _port(number: int) -> str:
    return "LOCAL" if number == _LOCAL_PORT else str(number)


def _nodes(status: Status) -> "Table":
    rows = (
        (
            node.name,
            output.styled("lost", "red") if not node.connected
            else output.styled("active", "green") if node.active
            else output.styled("idle", "dim"),
            f"{node.allocated_cores:.2f} of {node.cores:g}",
            decimal(node.context_switch_cores + node.upscaling_cores),
            decimal(node.context_switch_latency_ms),
            decimal(node.upscaling_latency_ms),
            f"{node.rules:,}",
        )
        for node in status.nodes
    )  # fmt: skip
    costs = (">Overhead cores", ">Switching ms", ">Upscaling ms")
    return output.table("Node", "State", ">Cores", *costs, ">Rules", rows=rows)


def _chains(status: Status) -> "Table":
    rows: Iterator[list[str | Text]] = (
        [
            chain.name,
            remote.state(chain),
            decimal(chain.latency_ms),
            *([decimal(chain.measured_latency_ms)] if status.emulates_costs else []),
            decimal(chain.max_latency_ms),
            f"{chain.forward.packets + chain.reply.packets:,}",
            " > ".join(chain.path) or "-",
            remote.placement(chain),
        ]
        for chain in status.chains
    )
    measured = [">Measured ms"] if status.emulates_costs else []
    figures = (">Latency ms", *measured, ">Bound ms", ">Packets")
    return output.table("Chain", "State", *figures, "Path", "Placement", rows=rows)


def _autoscaled(status: Status) -> "Table":
    rows = (
        (
            chain.name,
            f"{chain.users:,}",
            "-" if chain.measured_users is None else f"{chain.measured_users:,.1f}",
            f"{chain.min_users:,} to {chain.max_users:,}",
        )
        for chain in status.chains
        if chain.min_users and chain.max_users
    )
    return output.table("Autoscaled", ">Users", ">Measured", ">Limits", rows=rows)


def _instances(status: Status) -> "Table":
    rows = (
        (i.vnf, i.node, decimal(i.cores), str(i.processes), f"{i.traffic.packets:,}")
        for i in status.instances
    )
    return output.table("Instance", "Node", ">Cores", ">Processes", ">Packets", rows=rows)


def _link_state(link: LinkStatus) -> "Text":
    if not link.up:
        return output.styled("down", "red")
    return output.styled("congested", "yellow") if link.congested else output.styled("up", "green")


def _links(status: Status) -> "Table":
    rows = (
        (
            f"{link.source}:{_port(link.source_port)}",
            f"{link.target}:{_port(link.target_port)}",
            _link_state(link),
            decimal(link.latency_ms),
            decimal(link.measured_latency_ms),
            decimal(link.reserved_bps / 1e6),
        )
        for link in status.links
    )
    figures = (">Latency ms", ">Measured ms", ">Reserved Mbit/s")
    return output.table("Link from", "To", "State", *figures, rows=rows)


def _hosts(status: Status) -> "Table":
    rows = (
        (
            host.mac + (" (router)" if host.router else ""),
            f"{host.node}:{_port(host.port)}",
            ", ".join(host.addresses),
            ", ".join(host.gateways),
        )
        for host in status.hosts
    )
    return output.table("Host", "At", "Addresses", "Gateways", rows=rows)
