"""A stream that says where each of its lost packets went, from captures and drop counters."""

import re
import signal
import struct
import subprocess
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from chainloom.lab.hosts import Host
from chainloom.lab.stream import Stream
from chainloom.lab.witness import Machine, instance_ports
from mininet_tests.support.drop_counters import read_drop_counters, read_shared_drop_counters

_FILE_HEADER_BYTES = 24
_RECORD = struct.Struct("=III4x")  # seconds, microseconds and length
_LINUX_SLL2 = struct.Struct("!4xI2xBx6s2x")  # interface index, packet type and source MAC
_OUTGOING = 4
_MARKER = re.compile(rb"<<\w+:\w+:\d+>>")


class Sighting(NamedTuple):
    """A frame on a switch's port. Within a chain, its source MAC is the service tag."""

    seconds: float
    port: str
    outgoing: bool
    source_mac: str

    def __str__(self) -> str:
        verb = "sent by" if self.outgoing else "received on"
        return f"{verb} port {self.port} ({self.source_mac})"


class Recording:
    """The UDP packets on all switch ports of one machine.

    tcpdump writes them to a file, which is read only after a loss. A `Capture` of so many
    frames would take a quarter of the interpreter's time from the test.
    """

    def __init__(self, machine: Machine, vnfs: Sequence[str]) -> None:
        sandbox = machine.sandbox
        self._instance_ports = instance_ports(machine, vnfs)
        stem = sandbox.directory / f"recording-{id(self)}"
        self._packets, self._links = stem.with_suffix(".pcap"), stem.with_suffix(".links")
        # A capture has only the indexes of interfaces, and an instance's may be gone by the end.
        with self._links.open("a") as links:
            self._monitor = sandbox.popen(["ip", "-oneline", "monitor", "link"], stdout=links)
            links.write(sandbox.run("ip", "-oneline", "link"))
        options = "-i any -y LINUX_SLL2 -s 160 -B 16384 -Z root --immediate-mode -w -"
        with self._packets.open("w") as packets:
            self._tcpdump = sandbox.popen(
                ["tcpdump", *options.split(), "udp"], stdout=packets, stderr=subprocess.PIPE
            )
        assert any("listening on" in line for line in self._tcpdump.stderr), "tcpdump has failed"

    def stop(self) -> int:
        """End the recording, and return the number of frames that it missed."""
        self._monitor.kill()
        self._tcpdump.send_signal(signal.SIGTERM)
        summary = self._tcpdump.communicate()[1]
        return sum(map(int, re.findall(r"(\d+) packets? dropped by kernel", summary)))

    def sightings(self, markers: set[bytes]) -> Iterator[tuple[bytes, Sighting]]:
        """Each frame that has one of these markers in its payload, with the marker."""
        if not self._packets.exists():  # the test has taken this machine away
            return
        names = self._port_names()
        data, offset = self._packets.read_bytes(), _FILE_HEADER_BYTES
        while offset + _RECORD.size <= len(data):
            seconds, microseconds, length = _RECORD.unpack_from(data, offset)
            start = offset + _RECORD.size
            offset = start + length
            found = _MARKER.search(data, start, offset)
            if found and found.group() in markers:
                index, kind, mac = _LINUX_SLL2.unpack_from(data, start)
                port = names.get(index, f"interface {index}")
                when = seconds + microseconds / 1e6
                yield found.group(), Sighting(when, port, kind == _OUTGOING, mac.hex(":"))

    def _port_names(self) -> dict[int, str]:
        names = {}
        for index, name in re.findall(r"^(\d+): ([^:@]+)", self._links.read_text(), re.M):
            visit = self._instance_ports.get(name)
            names[int(index)] = f"{visit.vnf}@{visit.node} {visit.side}" if visit else name
        return names


class RecordedStream(Stream):
    """If packets are lost, it prints its `loss_report` as it stops, for a failing test to show.

    `machines` have the switches between the hosts. Ports of `vnfs` are named by VNF and node.
    """

    def __init__(
        self,
        machines: Sequence[Machine],
        vnfs: Sequence[str],
        client: Host,
        server: Host,
        port: int,
        **options,
    ) -> None:
        self.loss_report = ""
        self._sandboxes = [machine.sandbox for machine in machines]
        self._hosts = client, server
        self._recordings = [Recording(machine, vnfs) for machine in machines]
        self._counts_before = self._drop_counts()
        super().__init__(client, server, port, **options)

    def stop(self) -> None:
        super().stop()
        recordings, self._recordings = self._recordings, []
        missed = sum(recording.stop() for recording in recordings)
        if not (recordings and self.lost):
            return
        client, server = self._hosts
        lines = [f"From {client.name} to {server.name}, {len(self.lost)} of {self.sent} were lost."]
        if missed:
            lines.append(f"The capture missed {missed} frames.")
        lines += self._last_sightings(recordings)
        # Open vSwitch adds up its threads' counts once a second, and gives no sign when it has.
        time.sleep(1.2)
        risen = self._drop_counts() - self._counts_before
        lines += [f"Counted {count}: {name}" for name, count in risen.items()]
        self.loss_report = "\n".join(lines)
        print(self.loss_report)

    def _drop_counts(self) -> Counter[str]:
        """A test may take a machine away, and its counters with it."""
        running = (sandbox for sandbox in self._sandboxes if sandbox.network.exists())
        hosts = (host for host in self._hosts if host.network.exists())
        return sum(map(read_drop_counters, running), read_shared_drop_counters(hosts))

    def _last_sightings(self, recordings: Sequence[Recording]) -> Iterator[str]:
        """A line for each run of lost packets that went the same way."""
        delivered = set(self.delivered)
        markers = {number: self.marker(number, reply=number in delivered) for number in self.lost}
        trails = defaultdict(list)
        for recording in recordings:
            for marker, sighting in recording.sightings(set(markers.values())):
                trails[marker].append(sighting)

        def fate(number: int) -> str:
            kind = "replies" if number in delivered else "requests"
            trail = sorted(trails[markers[number]])
            if not trail:
                return f"{kind} reached no switch"
            return f"{kind} were last {', then '.join(map(str, trail[-3:]))}"

        for description, run in groupby(markers, fate):
            numbers = list(run)
            times = [each.seconds for each in trails[markers[numbers[0]]]]
            when = f" at {_time_of_day(max(times))}" if times else ""
            yield f"{numbers[0]} to {numbers[-1]}{when}: {len(numbers)} {description}"


def _time_of_day(seconds: float) -> str:
    return time.strftime("%H:%M:%S", time.localtime(seconds)) + f"{seconds % 1:.3f}"[1:]
