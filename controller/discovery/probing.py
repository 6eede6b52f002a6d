"""Finds links: probes ports with LLDP, and tells links from the ports where hosts may be."""

from collections.abc import Callable, Container
from itertools import islice

from controller.discovery import frames
from controller.discovery.link_latency import Sample
from controller.discovery.link_load import TRAIN_FRAME_BYTES, TRAIN_FRAMES
from controller.discovery.round_trips import RoundTrips
from controller.discovery.segments import Segments
from controller.discovery.topology import Topology
from controller.values.network import End, FrameReceived, Port

_PROBE_SECONDS = 0.5
_PROBES_PER_SECOND = 100  # in all; a large network is probed less often
_RETRIES_PER_TURN = 4  # there, a link whose probes are in trouble does not wait for its turn
_EXTRA_PROBES_PER_TICK = 30
# A new port floods nothing until LLDP has had this long to show that it is no link.
_NEW_PORT_PROBES = 3
_NEW_PORT_SECONDS = 0.15
_OLDEST_LLDP_SECONDS = 5.0
_LISTING_SECONDS_PER_PORT = 0.002


class LinkProber:
    """Says which ports to probe, and takes in what arrives. It sends nothing itself."""

    def __init__(self, topology: Topology, is_instance_port: Callable[[int, Port], bool]) -> None:
        self.segments = Segments(topology)
        self._topology, self._is_instance_port = topology, is_instance_port
        self._signer = frames.Signer()
        self._listed_for: object = None
        self._due: dict[End, float] = {}  # when to look at each port that is probed
        self._turns: dict[End, float] = {}  # when to probe it even if all is well
        self._hurried: dict[End, None] = {}  # the links that may want extra probes, in turn
        self._to_count: list[End] = []
        self._measuring = False
        self._new_ports: dict[End, int] = {}
        self._suspects: dict[End, float] = {}  # each with the time until which it is probed

    @property
    def busy(self) -> bool:
        """Whether some port is not yet known to be a link or an edge, or a link is new."""
        return bool(self._new_ports) or self._measuring

    def tick(self, now: float, responsive: Container[int]) -> list[End]:
        """The ports to probe now. `responsive` switches hold our rules and answer echoes."""
        self.segments.tick(now)
        self._list_ports(now)
        self._to_count = []
        interval = max(_PROBE_SECONDS, len(self._due) / _PROBES_PER_SECOND)
        due = [end for end, time in self._due.items() if time <= now and end.dpid in responsive]
        probed = [end for end in due if self._take_turn(end, interval, now)]
        for end in probed:
            self._count_probe(end, now, responsive)
        return list(dict.fromkeys(probed + self._extra_probes(now, responsive)))

    def probes(self, end: End, now: float) -> list[bytes]:
        """The signed frames to send from a port at this moment.

        No switch passes LLDP on, so where that finds no link, a broadcast copy follows it.
        If a link's load is in question, the probe becomes a train, which counts as sent.
        """
        lldp, link = self._signer.lldp(*end, now), self._topology.links.leaving.get(end)
        if link is None or not link.up:
            return [lldp, frames.broadcast(lldp)]
        probes = [frames.broadcast(lldp) if link.bridged else lldp]
        if end in self._to_count and link.load.start_train(link.latency.latest, now):
            probes = [probes[0].ljust(TRAIN_FRAME_BYTES, b"\0")] * TRAIN_FRAMES
        return [lldp, *probes] if link.bridged else probes

    def ports_to_count(self) -> list[End]:
        """The far ends of the links that the last tick probed, if their probes are in trouble."""
        links = self._topology.links.leaving
        return [links[end].target for end in self._to_count if end in links]

    def suspect(self, end: End, now: float) -> None:
        """Probe a port although it has hosts: a frame from another port of ours came in by it."""
        self._suspects[end] = now + _PROBE_SECONDS

    def receive(self, end: End, event: FrameReceived, trips: RoundTrips) -> bool:
        """Learn what an LLDP frame shows. False if it shows nothing."""
        stamp = self._signer.read_lldp(event.data)
        if stamp is None or event.time - stamp.sent > _OLDEST_LLDP_SECONDS:
            return False
        origin, topology = End(stamp.subject, stamp.detail), self._topology
        if origin == end or not (topology.is_up(origin) and topology.is_up(end)):
            return False
        if bridged := frames.is_broadcast(event.data):
            if not self.segments.hear(origin, end, event.time):
                return True
        elif topology.hosts.any_at(origin) or topology.hosts.any_at(end):
            # A switch that forwarded before it connected has left its hosts at its neighbour's
            # port. They no longer answer there, whereas a host that relays LLDP does.
            for each in (origin, end) if origin not in topology.links else ():
                topology.hosts.doubt(each, event.time)
            return False
        if end not in topology.links.leaving:
            self._probe_at_once(end)  # look for the way back
        link = topology.links.leaving.get(origin)
        if link and link.load.note_arrival(stamp.sent, event.time):
            return True
        sample = Sample(
            round((event.time - stamp.sent) * 1e9),
            round(trips.overhead(origin.dpid, end.dpid) * 1e9),
            round(trips.noise(origin.dpid, end.dpid) * 1e9),
            disturbed=stamp.sent <= trips.busy_at,
        )
        topology.note(topology.links.hear(origin, end, sample, event.time, bridged=bridged))
        if topology.links.leaving[origin].is_new(event.time):
            self._hurried[origin], self._measuring = None, True
        topology.unset_edge(origin)
        topology.unset_edge(end)
        return True

    def _probe_at_once(self, end: End) -> None:
        if end in self._due:
            self._due[end] = self._turns[end] = 0.0

    def _list_ports(self, now: float) -> None:
        """Work out which ports are probed. In a large network that is too slow for each tick."""
        topology = self._topology
        self._suspects = {end: until for end, until in self._suspects.items() if now < until}
        # Ports also become an instance's, and switches go away, with no new version.
        period = now // max(_LISTING_SECONDS_PER_PORT * len(self._due), 1e-9)
        state = topology.version, set(self._suspects), self.segments.blocked, period
        if state == self._listed_for:
            return
        self._listed_for, ends = state, self._probed_ends()
        self._due = {end: self._due.get(end, now) for end in ends}
        self._turns = {end: self._turns.get(end, now) for end in ends}
        self._new_ports = {
            end: self._new_ports.get(end, 0)
            for end in ends
            if end not in topology.links
            and end.port not in topology.switches[end.dpid].edge_ports
            and end not in self.segments.blocked
        }

    def _take_turn(self, end: End, interval: float, now: float) -> bool:
        """Say when to look at a port again. False if it needs no probe now."""
        link = self._topology.links.leaving.get(end)
        needs_retry = link is not None and link.up and (link.wait_ns is None or link.is_watched)
        if now < self._turns[end] and not needs_retry:
            self._due[end] = self._turns[end]
            return False
        # Ports take turns: frames sent together queue, and would read as latency.
        turn = interval - (now - hash(end) % 997 / 997 * interval) % interval
        self._turns[end] = now + (_NEW_PORT_SECONDS if end in self._new_ports else turn)
        retry_at = now + max(_PROBE_SECONDS, interval / _RETRIES_PER_TURN)
        self._due[end] = min(self._turns[end], retry_at)
        return True

    def _extra_probes(self, now: float, responsive: Container[int]) -> list[End]:
        """The links to probe at every tick: new ones, and quiet ones that have lost a probe.

        The userspace datapath sends on all ports by one socket, so one full link can make every
        link lose most of its probes. An extra probe that is lost counts as no miss.
        """
        links = self._topology.links.leaving
        hurried = [links[end] for end in self._hurried if end in links and end in self._due]
        self._measuring = any(link.is_new(now) for link in hurried)
        ends = [
            link.source
            for link in hurried
            if link.is_new(now) or (link.up and link.is_overdue and not link.load.is_loaded)
        ]
        ready = (end for end in ends if end.dpid in responsive)
        chosen = list(islice(ready, _EXTRA_PROBES_PER_TICK))
        self._hurried = dict.fromkeys([*(end for end in ends if end not in chosen), *chosen])
        return chosen

    def _probed_ends(self) -> list[End]:
        """Hosts that answer for an address get no LLDP, so that they have none to relay."""
        topology, ends = self._topology, []
        for dpid, switch in topology.switches.items():
            for port in switch.ports.values():
                end = End(dpid, port.number)
                if self._is_instance_port(dpid, port):
                    topology.unset_edge(end)
                    topology.note(topology.links.forget(end))
                elif port.up and switch.presence == "connected" and self._may_be_link(end):
                    ends.append(end)
        return ends

    def _may_be_link(self, end: End) -> bool:
        return end in self._suspects or not any(h.addresses for h in self._topology.hosts.at(end))

    def _count_probe(self, end: End, now: float, responsive: Container[int]) -> None:
        topology = self._topology
        if self._new_ports.get(end) == _NEW_PORT_PROBES:
            del self._new_ports[end]
            topology.switches[end.dpid].edge_ports.add(end.port)
            topology.note()
        elif end in self._new_ports:
            self._new_ports[end] += 1
        elif (link := topology.links.leaving.get(end)) and link.target.dpid in responsive:
            topology.note(link.expect(now))
            if link.is_watched:
                self._to_count.append(end)
                self._hurried[end] = None
