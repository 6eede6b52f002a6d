"""Follows a packet through the rules that the switches really hold."""

from collections.abc import Callable
from dataclasses import replace
from ipaddress import ip_address, ip_network

import networkx as nx
from pydantic import ValidationError

from controller.rules.flows import (
    ALL,
    CONTROLLER,
    ETH_TYPES,
    FLOOD,
    ICMP,
    ICMPV6,
    NORMAL,
    PORT_PROTOCOLS,
    TABLE,
    Flow,
    port_name,
)
from controller.rules.interpreter import Packet, Pipeline, Verdict, last_metadata
from controller.rules.link_scope import (
    DHCP_SERVER_PORT,
    diverts_dhcp,
    flow_naming_dhcp,
    is_local_server,
    names_link_local,
    outranking,
)
from controller.rules.pipeline import Table, chain_mark, is_ours, read_cookie
from controller.rules.tags import GATEWAY_MAC, SLOT_PREFIX, ServiceTag
from controller.service import NotFoundError, RequestError
from controller.status import PacketDescription, Trace, TraceStep
from controller.telemetry import beyond, problems
from controller.telemetry.snapshot import Snapshot
from controller.values.chains import ChainEnd, Demand, Roles
from controller.values.claims import Prefix
from controller.values.network import Address, End, Host, is_routable
from placement.definitions import Match

_MOST_HOPS = 2_000
_UNKNOWN_MAC = "02:00:00:00:00:00"
_ECHO_REQUESTS = {ICMP: ("icmpv4_type", 8), ICMPV6: ("icmpv6_type", 128)}
_DROPS = {
    Table.SOURCES: "the sender is not known at this port",
    Table.ADDRESSES: "no host with the destination address has been discovered",
    Table.DESTINATIONS: "no host with the destination address has been discovered",
    Table.CLASSIFIER: "it matches a chain that is not being served",
    Table.FORWARDING: "there is no path to the destination's switch",
    Table.HOSTS: "no host with the destination address is known on this switch",
}


class Tracer:
    """Follows packets over a snapshot's wiring.

    `read_pipeline` gives a switch's own rules, or None if it is not connected.
    """

    def __init__(self, snapshot: Snapshot, read_pipeline: Callable[[int], Pipeline | None]) -> None:
        view = snapshot.deployment.view
        self._snapshot, self._chains = snapshot, snapshot.deployment.chains
        self._pipeline = read_pipeline
        self._names, self._hosts = view.names, view.fabric.hosts
        self._links = {link.seen.source: link.seen.target for link in snapshot.wiring.links}
        self._live_ports = snapshot.wiring.live_ports
        compiled = (served.compiled for served in snapshot.served.values())
        self._loans = {each.last_slot: each.loans for each in compiled if each.loans}
        self._dead = {each.subject: each for each in snapshot.problems if each.kind == "vnf"}
        self._roles = Roles.of(snapshot.deployment.intent.shared)
        self._declared = {str(address): vnf for vnf, address in self._roles.addresses}
        # With the port that a packet comes back by.
        self._instances = {
            End(view.dpids[instance.node], enter): (instance, leave)
            for instance, ports in snapshot.ports.items()
            if instance.node in view.dpids
            for enter, leave in (ports, ports[::-1])
        }

    def chain(self, name: str, *, reply: bool = False) -> Trace:
        """Trace a packet that the chain matches, between two known hosts at its ends."""
        if name not in self._chains:
            raise NotFoundError(f"there is no chain named {name}")
        demand, _, obstacle, _ = self._chains[name]
        example = self._example(demand, reply)
        if example is None:
            reason = "no two discovered hosts at its ends fit its match; let them send something"
            return Trace(False, name, (), obstacle.reason if obstacle else reason)
        if not reply:
            return self.packet(example)
        client = ip_address(example.source)
        served = self._snapshot.served.get(name)
        slot = served.compiled.last_slot if served else 0
        seen = self._nat_address(slot, ip_address(example.destination)) if slot else client
        answer = replace(example, source=example.destination, destination=str(seen))
        return self.packet(
            replace(answer, src_port=example.dst_port, dst_port=example.src_port), client
        )

    def packet(self, description: PacketDescription, client: Address | None = None) -> Trace:
        """`client` is what a NAT would translate the destination back to."""
        try:
            source, destination = map(ip_address, (description.source, description.destination))
            protocol = Match.model_validate({"protocol": description.protocol}).protocol or 0
        except ValueError as error:
            raise RequestError(f"cannot describe that packet: {_first_cause(error)}") from None
        if source.version != destination.version:
            raise RequestError("the source and the destination must both be IPv4, or both IPv6")
        sender = beyond.owner_of(self._hosts, source)
        if sender is None:
            raise RequestError(f"no host with the address {source} has been discovered")
        version, addressee, unknowns = source.version, GATEWAY_MAC, []
        lent = (loan.address for loans in self._loans.values() for loan in loans)
        maybe_nats = destination in self._snapshot.pool.of(version) or destination in lent
        maybe_nats = maybe_nats or str(destination) in self._declared
        if not maybe_nats or beyond.owner_of(self._hosts, destination):
            receiver, doubt = beyond.next_hop(self._hosts, sender, source, destination)
            addressee, unknowns = receiver.mac if receiver else _UNKNOWN_MAC, [doubt]
        protocol = ICMPV6 if (protocol, version) == (ICMP, 6) else protocol
        packet: Packet = {
            "eth_src": sender.mac,
            "eth_dst": addressee,
            "eth_type": ETH_TYPES[version],
            "vlan_vid": 0,
            "ip_proto": protocol,
            "ip_dscp": description.dscp,
            f"ipv{version}_src": str(source),
            f"ipv{version}_dst": str(destination),
        }
        if name := PORT_PROTOCOLS.get(protocol):
            packet |= {f"{name}_src": description.src_port, f"{name}_dst": description.dst_port}
        elif protocol in _ECHO_REQUESTS:
            packet.update([_ECHO_REQUESTS[protocol]])
        trace = self._follow(packet, sender.end, version, client, unknowns)
        for problem in self._snapshot.problems:
            if problem.kind == "port" or problem.subject == trace.chain:
                unknowns.append(f"whether this stops it: {problem.message}")
        return replace(trace, unknowns=tuple(dict.fromkeys(filter(None, unknowns))))

    def _follow(
        self,
        packet: Packet,
        at: End,
        version: int,
        client: Address | None,
        unknowns: list[str | None],
    ) -> Trace:
        steps: list[TraceStep] = []
        chain, routers = None, set[Host]()

        def dropped(reason: str) -> Trace:
            return Trace(False, chain, (*steps, TraceStep("drop", node, reason)), reason)

        for _ in range(_MOST_HOPS):
            node = self._names.get(at.dpid, f"{at.dpid:x}")
            pipeline = self._pipeline(at.dpid)
            if pipeline is None:
                return dropped("the switch is not connected, so its rules cannot be read")
            verdict = pipeline.process(packet, at.port, self._live_ports[at.dpid])
            if any(map(diverts_dhcp, verdict.matched)):
                verdict = self._relay_dhcp(pipeline, verdict, packet, at, unknowns)
            chain = chain or self._chain_of(verdict)
            foreign = [flow for flow in verdict.matched if not is_ours(flow)]
            unknowns += (f"what else becomes of it on {node}, where {_takes(f)}" for f in foreign)
            way_out = self._way_out(verdict, at)
            if way_out is None:
                return dropped(self._why_dropped(verdict, chain))
            asked, port, packet = way_out
            detail = f"port {port_name(at.port)} to port {port_name(port)}"
            detail += f" by {port_name(asked)}" if asked != port else ""
            if foreign:
                detail += f": {_takes(foreign[-1])}"
            elif verdict.failed_over:
                detail += ", round a dead link"
            steps.append(TraceStep("switch", node, detail))
            out = End(at.dpid, port)
            if port not in self._live_ports[at.dpid]:
                return dropped(f"port {port_name(port)} is down")
            if out in self._instances:
                instance, back = self._instances[out]
                steps.append(TraceStep("vnf", node, instance.vnf))
                vnf = self._snapshot.deployment.intent.shared.vnf(instance.vnf)
                if beyond.is_denied(vnf, packet, version):
                    return dropped(f"{instance.vnf} denies it")
                if self._roles.has_slot(instance.vnf) and _is_link_local(packet, version):
                    return dropped(f"{instance.vnf} routes, and so passes no link-local address")
                problem = self._dead.get(problems.vnf_subject(instance))
                is_reply = back == self._snapshot.ports[instance].inside
                if (
                    problem
                    and vnf.attachment != "tap"
                    and (is_reply or problem != problems.forwards_no_replies(instance))
                ):
                    return dropped(problem.message)
                unknowns.append(beyond.doubt_about(instance.vnf, vnf))
                self._pass(instance.vnf, packet, version, client)
                if self._declared.get(str(packet[f"ipv{version}_dst"])) == instance.vnf:
                    if not (chain and (server := self._server(chain, version))):
                        return dropped(f"no host behind {instance.vnf} has been discovered")
                    packet[f"ipv{version}_dst"] = server
                at = End(at.dpid, back)
            elif out in self._links:
                at = self._links[out]
            elif foreign and not any(
                (host.end, host.mac) == (out, packet["eth_dst"]) for host in self._hosts
            ):
                return dropped(f"port {port_name(port)} leads to no host that it is addressed to")
            elif way_on := self._hand_over(packet, version, routers, unknowns):
                steps.append(TraceStep("router", node, way_on[0]))
                at = way_on[1]
            else:
                receiver = f"{packet[f'ipv{version}_dst']} at {packet['eth_dst']}"
                return Trace(True, chain, (*steps, TraceStep("host", node, receiver)))
        return dropped("the rules make a loop")

    def _relay_dhcp(
        self,
        pipeline: Pipeline,
        diverted: Verdict,
        packet: Packet,
        at: End,
        unknowns: list[str | None],
    ) -> Verdict:
        """Send a packet on as the controller does, if it is the DHCP that its ports suggest."""
        reply = packet["udp_src"] == DHCP_SERVER_PORT
        end = "src" if reply else "dst"
        server = next((host for host in self._hosts if host.mac == packet[f"eth_{end}"]), None)
        packet = packet | {"in_port": at.port, "metadata": last_metadata(diverted.matched)}
        table = Table.CLASSIFIER
        without: Callable[[Flow], bool] = diverts_dhcp
        if server and is_local_server(server, ip_address(packet[f"ipv4_{end}"]), reply=reply):
            if named := flow_naming_dhcp(pipeline.matching(Table.CLASSIFIER, packet)):
                without = outranking(named)
            else:
                table = Table.FORWARDING
            unknowns.append(
                "whether it is DHCP, which chains leave alone: "
                "anything else on these ports crosses the chain that matches it"
            )
        return pipeline.process_from(table, packet, self._live_ports[at.dpid], without)

    def _way_out(self, verdict: Verdict, at: End) -> tuple[int, int, Packet] | None:
        """The output to follow: the port that the rule names, the real port, and the packet.

        The last comes first, since a rule that mirrors a packet then hands it on.
        """
        for asked, packet in reversed(verdict.outputs):
            port: int | None = asked
            if asked in (NORMAL, FLOOD, ALL):
                port = self._port_towards(str(packet["eth_dst"]), at)
            if port is not None and port not in (CONTROLLER, TABLE):
                return asked, port, packet
        return None

    def _port_towards(self, mac: str, at: End) -> int | None:
        """The port by which a switch that floods or learns gets a frame nearer to its host."""
        host = next((host for host in self._hosts if host.mac == mac), None)
        if host is None or host.end == at:
            return None
        if host.dpid == at.dpid:
            return host.port
        ports = {
            (near.dpid, far.dpid): near.port
            for near, far in self._links.items()
            if near != at and near.port in self._live_ports.get(near.dpid, ())
        }
        try:
            return ports[at.dpid, nx.shortest_path(nx.DiGraph(list(ports)), at.dpid, host.dpid)[1]]
        except nx.NetworkXException:
            return None

    def _hand_over(
        self, packet: Packet, version: int, passed: set[Host], unknowns: list[str | None]
    ) -> tuple[str, End] | None:
        """Give a packet to its host. If that routes it back to us: its address, and the port."""
        destination = ip_address(packet[f"ipv{version}_dst"])
        host = next((host for host in self._hosts if host.mac == packet["eth_dst"]), None)
        if host is None or destination in host.addresses:
            return None
        gateway = str(next((a for a in host.routable if a.version == version), host.mac))
        unknowns.append(f"whether the gateway {gateway} passes it on, and unchanged")
        owner = beyond.owner_of(self._hosts, destination)
        legs = [host for host in self._hosts if host.is_router]
        leg = max(legs, key=lambda host: beyond.nearness(host, destination), default=None)
        if leg is None or owner is None or leg == owner or leg in passed:
            return None
        passed.add(leg)
        packet |= {"eth_src": leg.mac, "eth_dst": owner.mac}
        return gateway, leg.end

    def _nat_address(self, slot: int, server: Address) -> str:
        """The address that a NAT's slot shows to a server."""
        loans = [loan for loan in self._loans.get(slot, ()) if server in loan.destinations]
        narrowest = max(loans, key=lambda loan: loan.destinations.prefixlen, default=None)
        own = self._snapshot.pool.addresses(slot)[server.version == 6]
        return str(narrowest.address) if narrowest else own

    def _server(self, chain: str, version: int) -> str | None:
        """The address of some host that a chain can deliver to."""
        target = self._chains[chain].demand.target
        within = ip_network(target.address) if target.address else None
        return next((address for _, address in self._addresses(target, within, version)), None)

    def _pass(self, vnf: str, packet: Packet, version: int, client: Address | None) -> None:
        """Change a packet as a VNF with a slot does."""
        mac, tag = str(packet["eth_dst"]), ServiceTag.from_mac(str(packet["eth_src"]))
        if tag is None or not self._roles.has_slot(vnf):
            return
        slot = int(mac.removeprefix(SLOT_PREFIX).replace(":", ""), 16)
        packet["eth_dst"] = GATEWAY_MAC
        if vnf in self._roles.cells:
            packet["eth_src"] = mac
        if vnf not in self._roles.nats:
            return
        if not tag.reply:
            server = ip_address(packet[f"ipv{version}_dst"])
            packet[f"ipv{version}_src"] = self._nat_address(slot, server)
        elif client is not None:
            packet[f"ipv{version}_dst"] = str(client)

    def _why_dropped(self, verdict: Verdict, chain: str | None) -> str:
        taken = [flow for flow in verdict.matched if flow.table != Table.LEARNING]
        if foreign := [flow for flow in verdict.matched if not is_ours(flow)]:
            last = foreign[-1]
            if last is verdict.matched[-1] or last is taken[-1]:
                return _takes(last) + _fate(last)
        if verdict.no_live_port:
            return "the link is down, and so is the way round it"
        if verdict.missed is not None and verdict.missed != Table.LEARNING:
            return f"no rule in table {verdict.missed} matches it"
        last = taken[-1]
        if chain and (obstacle := self._chains[chain].obstacle):
            return f"chain {chain} is {obstacle.state}: {obstacle.reason}"
        table = Table(last.table)
        return _DROPS.get(table, f"table {table} ({table.name.lower()}) has no rule for it")

    def _chain_of(self, verdict: Verdict) -> str | None:
        for flow in verdict.matched:
            if counted := read_cookie(flow.cookie):
                return next((name for name in self._chains if chain_mark(name) == counted[0]), None)
        return None

    def _example(self, demand: Demand, reply: bool) -> PacketDescription | None:
        claim = demand.claim
        for version in claim.versions if claim else ():
            assert claim is not None
            fronts = [f.dst for f in demand.fronts if f.dst and f.version == version and not reply]
            declared: list[tuple[Host | None, str]] = [(None, str(f[0])) for f in fronts]
            within = None if any(f.dst == claim.dst for f in demand.fronts) else claim.dst
            for client, source in self._addresses(demand.source, claim.src, version):
                if not (is_routable(ip_address(source)) or names_link_local(claim)):
                    continue  # the chain leaves a ping from a link-local address alone
                for server, destination in (
                    *declared,
                    *self._addresses(demand.target, within, version),
                ):
                    if server != client:
                        protocol = ICMP if claim.protocol is None else claim.protocol
                        ports = (claim.src_port or (40_000,))[0], (claim.dst_port or (40_001,))[0]
                        return PacketDescription(
                            source, destination, str(protocol), *ports, claim.dscp or 0
                        )
        return None

    def _addresses(
        self, end: ChainEnd, within: Prefix | None, version: int
    ) -> list[tuple[Host, str]]:
        found = [
            (host, address)
            for host in self._hosts
            if host.dpid == end.dpid and end.mac in (None, host.mac)
            for address in host.addresses
            if address.version == version and (within is None or address in within)
        ]
        return [(host, str(a)) for host, a in sorted(found, key=lambda pair: pair[1].is_link_local)]


def _is_link_local(packet: Packet, version: int) -> bool:
    ends = (ip_address(packet[f"ipv{version}_{end}"]) for end in ("src", "dst"))
    return not all(map(is_routable, ends))


def _takes(flow: Flow) -> str:
    return f"a rule that is not Chainloom's takes it (table {flow.table}, priority {flow.priority})"


def _fate(flow: Flow) -> str:
    """What another owner's rule does with a packet that cannot be followed further."""
    if any(action.kind in ("other", "group") for action in flow.actions):
        return ", with actions that cannot be followed"
    ports = [port_name(int(action.value)) for action in flow.actions if action.kind == "output"]
    return f", and sends it to port {' and '.join(ports)}" if ports else ""


def _first_cause(error: ValueError) -> str:
    if isinstance(error, ValidationError):
        return error.errors()[0]["msg"].removeprefix("Value error, ")
    return str(error)
