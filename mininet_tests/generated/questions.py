"""What a scenario's hosts can find out about their network, as questions and their answers.

The control is the same hosts on plain learning switches. Its answers are the expected ones, so
nothing here says what an answer should be. A question that gets none is left out.
"""

import asyncio
import re
import socket
import time
from collections import Counter
from collections.abc import Callable, Collection, Coroutine
from contextlib import ExitStack, suppress
from ipaddress import IPv4Interface
from itertools import permutations

from chainloom.lab.capture import Capture
from chainloom.lab.errors import LabError
from chainloom.lab.traffic import new_marker
from mininet_tests.generated.building import Network
from mininet_tests.generated.flows import send
from mininet_tests.generated.judging import NO_ANSWER, Answers
from mininet_tests.generated.scenario import Fault, Flow, Machine, Move, Scenario

_ECHO_PORT, _CLOSED_PORT, _TRANSFER_PORT = 7000, 7001, 7002
_RETRY_SECONDS = 0.3
_PATIENCE_SECONDS = 12  # for an answer that is due
_GRACE_SECONDS = 0.5  # for one that is not
# The controller takes about a second, and several seeds may share the machine. A client that has
# not heard of the move goes on with the old MAC for at least 15 s.
_MOVE_SECONDS = 5
_ANNOUNCEMENTS = 5  # as keepalived sends
_IP_MTU = 14

_Questions = dict[str, Coroutine[None, None, str | None]]


def ask_plain_switches(scenario: Scenario) -> Answers:
    """The control's answers. It must connect the hosts that the scenario takes to be connected."""
    due = {
        question
        for client, server in scenario.pairs()
        if not any(Fault("offload", end.name) in scenario.faults for end in (client, server))
        for question in (_echo_question(client, server, "IPv4"), _closed_question(client, server))
    }
    with ExitStack() as stack:
        network = Network(scenario, stack)
        network.start_plain()
        answers = ask(network, scenario, due)
    unanswered = [question for question, answer in answers.items() if answer == NO_ANSWER]
    if lacking := sorted(due - answers.keys()) + unanswered:
        raise LabError(f"on plain switches, there was no answer when {lacking[0]}")
    return answers


def ask(network: Network, scenario: Scenario, due: Collection[str]) -> Answers:
    """Ask everything, and wait for the answers that are `due`."""
    with ExitStack() as stack:
        return asyncio.run(_Asker(network, scenario, stack).ask_all(due))


def ask_through_chains(network: Network, scenario: Scenario) -> Answers:
    """Ask what a chain must leave as it is: about a lease, and about an address that moves."""
    with ExitStack() as stack:
        return asyncio.run(_Asker(network, scenario, stack).ask_of_situation(chained=True))


def _echo_question(client: Machine, server: Machine, scope: str) -> str:
    return f"{client.name} sends {server.name} a datagram by {scope}"


def _closed_question(client: Machine, server: Machine) -> str:
    return f"{client.name} tries a closed port of {server.name}"


async def _until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.05)


class _Asker:
    """Its sockets close with `stack`."""

    def __init__(self, network: Network, scenario: Scenario, stack: ExitStack) -> None:
        self._network, self._scenario, self._stack = network, scenario, stack
        self._legs = {
            machine.port(index): (machine, index)
            for machine in scenario.machines.values()
            for index, leg in enumerate(machine.legs)
            if leg.switch and not machine.dhcp_server
        }

    async def ask_all(self, due: Collection[str]) -> Answers:
        capture = self._stack.enter_context(Capture(self._network.sandbox.network, snap=128))
        asking = {text: asyncio.create_task(each) for text, each in self._between_hosts().items()}
        await _until(lambda: all(task.done() for text, task in asking.items() if text in due))
        answers = await self.ask_of_situation(chained=False)
        marker = self._broadcast()
        awaited = {text for text in due if text.endswith("a broadcast")}
        await _until(lambda: awaited <= self._heard(capture, marker).keys())
        await asyncio.sleep(_GRACE_SECONDS)
        answers |= self._heard(capture, marker)
        done = {text: task.result() for text, task in asking.items() if task.done()}
        return answers | {text: answer for text, answer in done.items() if answer}

    async def ask_of_situation(self, *, chained: bool) -> Answers:
        """These questions all get an answer on plain switches, or else NO_ANSWER says so."""
        scenario, answers = self._scenario, Answers()
        for machine in scenario.machines.values():
            if machine.dhcp_server:
                answers |= await self._join(machine, scenario.machines[machine.dhcp_server])
            if machine.narrow and not chained:  # the chain's own flow is judged with the others
                answers |= await self._cross_narrow_hop()
        if move := scenario.move:
            answers |= await self._move(move, move.address if chained else move.spare)
        return answers

    def _between_hosts(self) -> _Questions:
        """Every host tries every other, whether or not it has a way there."""
        questions: _Questions = {}
        for host in self._scenario.hosts:
            for address in self._addresses(host).values():
                self._serve(host, address, _ECHO_PORT)
        for client, server in permutations(self._scenario.hosts, 2):
            sources, targets = self._addresses(client), self._addresses(server)
            for scope in sources.keys() & targets.keys():
                echo = self._echo(client, sources[scope], targets[scope], _ECHO_PORT)
                questions[_echo_question(client, server, scope)] = echo
            closed = self._echo(client, sources["IPv4"], targets["IPv4"], _CLOSED_PORT)
            questions[_closed_question(client, server)] = closed
        return questions

    def _addresses(self, host: Machine) -> dict[str, str]:
        addresses = {"IPv4": host.address(), "link-local IPv6": self._scenario.link_local(host)}
        return addresses | ({"IPv6": host.address(6)} if host.legs[0].address6 else {})

    def _socket(self, machine: Machine, address: str, port: int) -> socket.socket:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        made = self._stack.enter_context(self._network.socket(machine, family, socket.SOCK_DGRAM))
        if address.startswith("fe80:"):
            made.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
        made.bind((address, port))
        return made

    def _serve(self, machine: Machine, address: str, port: int) -> None:
        server = self._socket(machine, address, port)

        def answer() -> None:
            with suppress(OSError):  # such as no route back
                _, sender = server.recvfrom(100)
                server.sendto(f"{machine.name} answers, and sees {sender[0]}".encode(), sender)

        asyncio.get_running_loop().add_reader(server, answer)

    async def _echo(self, client: Machine, source: str, target: str, port: int) -> str | None:
        """Try until there is an answer. None if the client has no route."""
        asker = self._socket(client, source, 0)
        try:
            asker.connect((target, port))
        except OSError:
            return None
        while True:
            try:
                asker.send(b"?")
                async with asyncio.timeout(_RETRY_SECONDS):
                    return (await asyncio.get_running_loop().sock_recv(asker, 100)).decode()
            except ConnectionRefusedError:
                return "it is refused"
            except TimeoutError:
                pass
            except OSError:  # whether ARP has given up yet depends on the time
                await asyncio.sleep(_RETRY_SECONDS)

    def _broadcast(self) -> bytes:
        """Send one from every leg. Gives the marker that they all carry."""
        marker = new_marker()
        for machine, index in self._legs.values():
            sender = self._socket(machine, str(machine.legs[index].address.ip), 0)
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sender.sendto(marker, ("255.255.255.255", 9))
        return marker

    def _heard(self, capture: Capture, marker: bytes) -> Answers:
        """Which legs got frames from which others, ARP included, and how often the broadcast."""
        frames = [frame for frame in capture.frames() if frame.interface in self._legs]
        senders = {frame.source_mac: frame.interface for frame in frames if not frame.outgoing}
        copies = Counter[tuple[str, str]]()
        for frame in frames:
            if frame.outgoing and frame.source_mac in senders:
                copies[senders[frame.source_mac], frame.interface] += marker in frame.data
        answers = {f"{to} listens for {sender}": "it hears frames" for sender, to in copies}
        for (sender, to), count in (+copies).items():
            answers[f"{sender} sends {to} a broadcast"] = f"copies: {count}"
        return answers

    async def _join(self, newcomer: Machine, server: Machine) -> Answers:
        """The lease is not taken into use, so the host is new each time."""
        client = "busybox udhcpc -i eth0 -f -q -n -t 6 -T 1 -s /bin/true 2>&1 || true"
        output = await asyncio.to_thread(self._network.run, newcomer, "sh", "-c", client)
        lease = re.search(r"lease of \S+", output)
        source, target = map(self._scenario.link_local, (newcomer, server))
        ping = f"ping -c 1 -w 5 -I {source}%eth0 {target}%eth0 || true"
        output = await asyncio.to_thread(self._network.run, newcomer, "sh", "-c", ping)
        pong = re.search(r"from fe80::\w+", output)
        return {
            f"{newcomer.name} asks for a lease": lease[0] if lease else NO_ANSWER,
            f"{newcomer.name} pings {target}": pong[0] if pong else NO_ANSWER,
        }

    async def _cross_narrow_hop(self) -> Answers:
        near, far = (self._scenario.machines[name] for name in ("near", "h0"))
        answer = NO_ANSWER
        with suppress(OSError):
            async with asyncio.timeout(_PATIENCE_SECONDS):
                await send(
                    self._network, Flow(near, far, "tcp", _TRANSFER_PORT), self._scenario.mtu
                )
            asker = self._socket(near, near.address(), 0)
            asker.connect((far.address(), _TRANSFER_PORT))
            answer = f"its path MTU is {asker.getsockopt(socket.IPPROTO_IP, _IP_MTU)}"
        return {f"{near.name} sends full-size segments to {far.name}": answer}

    async def _move(self, move: Move, address: IPv4Interface) -> Answers:
        client, target = move.client, str(address.ip)

        async def owner(seconds: float) -> str:
            """The name alone, since a NAT changes what the owner sees."""
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    answer = await self._echo(client, client.address(), target, move.port)
                    return (answer or NO_ANSWER).partition(",")[0]
            return NO_ANSWER

        self._serve(move.old, target, move.port)
        before = await owner(_PATIENCE_SECONDS)
        for machine, command in ((move.old, "delete"), (move.new, "add")):
            self._network.run(machine, "ip", "address", command, str(address), "dev", "eth0")
        self._serve(move.new, target, move.port)
        for _ in range(_ANNOUNCEMENTS):
            self._network.announce(move.new, target)
        return {
            f"{client.name} asks at an address": before,
            f"{client.name} asks at an address that has just moved": await owner(_MOVE_SECONDS),
        }
