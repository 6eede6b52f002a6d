"""Follows each packet through the frames on the switches' ports."""

import socket
from collections import Counter, defaultdict

from chainloom.lab.capture import Capture, Frame
from chainloom.lab.traffic import new_marker
from controller.values.instances import InstanceId
from controller.vnf.names import Names
from mininet_tests.generated.building import Network
from mininet_tests.generated.judging import Journey, Stop
from mininet_tests.generated.scenario import Flow, Machine, Scenario


class Observer(Capture):
    """A capture on every port. One that it does not know counts as a machine of that name."""

    def __init__(self, scenario: Scenario, network: Network) -> None:
        super().__init__(network.sandbox.network, snap=160)
        self._network, self._marker = network, new_marker()
        self._flows = {flow.port: flow for flow in scenario.flows}
        self._stops = {
            machine.port(index): Stop(machine.name)
            for machine in scenario.machines.values()
            for index, leg in enumerate(machine.legs)
            if leg.switch
        }
        self._origins = {port for port, stop in self._stops.items() if stop.name != "r"}
        names = Names(network.controller.state_dir)
        for vnf in {vnf for chain in scenario.chains for vnf in chain.vnfs}:
            for switch in scenario.switches:
                inside, outside = names.of(InstanceId(vnf, switch)).ports
                self._stops |= {inside: Stop(vnf, "inside"), outside: Stop(vnf, "outside")}

    def broadcast(self, machine: Machine) -> None:
        """Send one broadcast, which a loop would multiply."""
        with self._network.socket(machine, socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sender.bind((machine.address(), 9))
            sender.sendto(self._marker, ("255.255.255.255", 9))

    def broadcast_copies(self) -> int:
        """The most copies of it that left by one machine's port."""
        ports = [frame.interface for frame in self.frames(self._marker) if frame.outgoing]
        return max(Counter(port for port in ports if port in self._stops).values(), default=0)

    def shows_client(self, flow: Flow) -> bool:
        """Whether an ICMP message with the client's address in it was handed to the server."""
        port = flow.server.port(0)
        return any(
            frame.outgoing
            and frame.interface == port
            and frame.packet.protocol == socket.IPPROTO_ICMP
            for frame in self.frames(socket.inet_aton(flow.client.address()))
            if frame.packet
        )

    def journeys(self) -> dict[Flow, list[Journey]]:
        """Of each flow's packets. Those that their sender repeated bit for bit are left out."""
        stops, sent = defaultdict(list), Counter()
        for frame in self.frames():
            if frame.interface in self._network.link_ports or not (key := self._identify(frame)):
                continue
            if frame.outgoing:
                stops[key].append(self._stops.get(frame.interface, Stop(frame.interface)))
            elif frame.interface in self._origins:
                sent[key] += 1
        journeys = {flow: [] for flow in self._flows.values()}
        for key in {**sent, **stops}:
            port, reply, size, *_ = key
            if sent[key] <= 1:
                journeys[self._flows[port]].append(Journey(reply, size, tuple(stops[key])))
        return journeys

    def _identify(self, frame: Frame) -> tuple | None:
        """The flow's port, the direction, the size, and what else no NAT or router changes."""
        packet = frame.packet
        if packet is None:
            return None
        reply = packet.src_port in self._flows
        port = packet.src_port if reply else packet.dst_port
        if port not in self._flows:
            return None
        ip = frame.data[18 if frame.data[12:14] == b"\x81\x00" else 14 :]
        if ip[0] >> 4 == 4:
            size, transport = int.from_bytes(ip[2:4]), ip[20:]
        else:
            size, transport = int.from_bytes(ip[4:6]) + 40, ip[40:]
        if packet.protocol == socket.IPPROTO_TCP:  # all but the ports and the checksum
            constant = transport[4:16] + transport[20 : (transport[12] >> 4) * 4]
        else:
            constant = transport[8:16]
        return port, reply, size, packet.identification, constant
