"""Requests to etcd's HTTP gateway, each to whichever member answers."""

import json
import socket
from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from controller.cluster.gateway import CLIENT_PORT, FAILURES, Gateway
from controller.settings import EtcdSettings

Part = dict[str, Any]  # a condition or an operation of a transaction

# An agent that waits for a frozen member, in a watch and then in a read, must answer
# within `fleet.HUNG_SECONDS`.
_SHORTEST_TIMEOUT_SECONDS, _LONGEST_TIMEOUT_SECONDS = 2.0, 4.0
_PAGE = 64
_NO_QUORUM = "etcd has lost its quorum: most of its members must run and reach each other"
# gRPC's codes for a request that no member would carry out: invalid, not found, denied, too large
# or out of space, compacted, and not authenticated. "Failed precondition", 9, is not among them:
# it comes from one member that is a learner, or is not yet capable.
_FINAL = 3, 5, 7, 8, 11, 16


class EtcdError(OSError):
    """No member carried out the request. A write may have been made all the same."""


class EtcdRefusalError(EtcdError):
    """etcd will not do this, as when it is out of space."""


class Item(NamedTuple):
    """A key's value, the revision that last changed it, and the lease that it ends with."""

    value: bytes
    revision: int
    lease: int


class Etcd:
    """For any thread. Keys are given without the prefix, and errors are `EtcdError`."""

    def __init__(self, settings: EtcdSettings) -> None:
        self.settings = settings
        self.place = f"{settings.prefix} in etcd"
        self._turn = 0  # the member to ask first
        self._members = [Gateway(url, settings) for url in settings.urls]
        # Whoever chooses a long lease expects a slow etcd, so requests wait longer, up to a limit.
        patience = max(settings.lease_seconds / 3, _SHORTEST_TIMEOUT_SECONDS)
        self._timeout = min(patience, _LONGEST_TIMEOUT_SECONDS)

    def local_address(self) -> str:
        """This machine's address on the way to etcd. Nothing is sent."""
        for parts in map(urlsplit, self.settings.urls):
            with suppress(OSError):
                found = socket.getaddrinfo(parts.hostname, CLIENT_PORT, type=socket.SOCK_DGRAM)
                family, kind, *_, address = min(found)
                with socket.socket(family, kind) as probe:
                    probe.connect(address)
                    return str(probe.getsockname()[0])
        raise EtcdError(f"this machine has no route to {', '.join(self.settings.urls)}")

    def get(self, key: str) -> Item | None:
        """One key, as a quorum has it."""
        found = self.call("kv/range", {"key": self._key(key)}).get("kvs")
        return _item(found[0]) if found else None

    def read(self, prefix: str) -> tuple[dict[str, Item], int]:
        """All keys with this prefix at one revision, and that revision."""
        items: dict[str, Item] = {}
        request: Part = {**self._span(prefix), "limit": _PAGE}
        while True:
            page = self.call("kv/range", request)
            request.setdefault("revision", page["header"]["revision"])
            items.update((self._name(each), _item(each)) for each in page.get("kvs", ()))
            if not page.get("more"):
                return items, int(request["revision"])
            request["key"] = self._key(next(reversed(items)) + "\0")

    def survey(self, prefix: str, since: int | None = None) -> tuple[int, bool, int]:
        """How many keys have a prefix, whether any was set `since`, and the present revision."""
        which = {"count_only": True} if since is None else {"min_mod_revision": since + 1}
        found = self.call("kv/range", {**self._span(prefix), "keys_only": True, **which})
        return int(found.get("count", 0)), "kvs" in found, int(found["header"]["revision"])

    def watch(self, prefix: str, after: int) -> Iterator[tuple[Mapping[str, Item | None], int]]:
        """The changes after a revision, with the last one's revision. None is a deletion.

        It ends when there has been no news for a while, as a member that has hung sends none.
        """
        turn, heard = self._turn, False
        body = {"create_request": {**self._span(prefix), "start_revision": after + 1}}
        try:
            with self._member(turn).post("watch", body, self._timeout) as news:
                for line in filter(bytes.strip, news):
                    result = json.loads(line).get("result")
                    if result is None or result.get("canceled"):
                        break
                    heard = True
                    if events := result.get("events"):
                        changes = {
                            self._name(each["kv"]): None if "type" in each else _item(each["kv"])
                            for each in events
                        }
                        yield changes, int(events[-1]["kv"]["mod_revision"])
        except FAILURES:
            if heard:
                return
        self._pass_over(turn)
        raise EtcdError("etcd has ended a watch")

    def transact(self, conditions: Sequence[Part], operations: Sequence[Part]) -> bool:
        """Do all of the operations if all conditions hold. It may be sent more than once."""
        return "succeeded" in self.call("kv/txn", {"compare": conditions, "success": operations})

    def create(self, key: str, value: bytes) -> bytes:
        """Set a key unless it exists. Gives the value that it has."""
        while (found := self.get(key)) is None:
            self.transact([self.is_still(key, None)], [self.put(key, value)])
        return found.value

    def is_still(self, key: str, seen: Item | None) -> Part:
        """The condition that a key has not changed since it was seen, or is still absent."""
        return {
            "key": self._key(key),
            "target": "MOD",
            "mod_revision": seen.revision if seen else 0,
        }

    def has(self, key: str, value: bytes) -> Part:
        """The condition that a key has this value."""
        return {"key": self._key(key), "target": "VALUE", "value": _text(value)}

    def put(self, key: str, value: bytes, lease: int = 0) -> Part:
        """The operation that sets a key, for as long as the lease lasts if one is given."""
        return {"request_put": {"key": self._key(key), "value": _text(value), "lease": lease}}

    def delete(self, prefix: str, before: str | None = None) -> Part:
        """The operation that deletes the keys with a prefix: all, or those `before` a key."""
        end = {} if before is None else {"range_end": self._key(before)}
        return {"request_delete_range": self._span(prefix) | end}

    def call(self, path: str, body: Part, timeout: float | None = None) -> Any:
        """Ask each member in turn, until one gives an answer."""
        causes, first = [], self._turn
        for turn in range(first, first + len(self._members)):
            member = self._member(turn)
            try:
                response = member.post(path, body, timeout or self._timeout)
                text = response.data.decode(errors="replace")
            except FAILURES as error:
                cause = member.explain(error)
            else:
                if response.status == 200 and (answer := _result(text)) is not None:
                    return answer
                cause = _cause(text)
            causes.append(f"{member.url}: {cause}")
            self._pass_over(turn)
        if any("no leader" in cause for cause in causes):
            raise EtcdError(_NO_QUORUM)
        raise EtcdError(f"etcd does not answer ({'; '.join(causes)})")

    def _member(self, turn: int) -> Gateway:
        return self._members[turn % len(self._members)]

    def _pass_over(self, turn: int) -> None:
        self._turn = max(self._turn, turn + 1)

    def _key(self, key: str) -> str:
        return _text((self.settings.prefix + key).encode())

    def _name(self, found: Mapping[str, str]) -> str:
        return b64decode(found["key"]).decode(errors="replace").removeprefix(self.settings.prefix)

    def _span(self, prefix: str) -> Part:
        end = prefix[:-1] + chr(ord(prefix[-1]) + 1)
        return {"key": self._key(prefix), "range_end": self._key(end)}


def _text(data: bytes) -> str:
    return b64encode(data).decode()


def _item(found: Mapping[str, str]) -> Item:
    value = b64decode(found.get("value", ""))
    return Item(value, int(found["mod_revision"]), int(found.get("lease", 0)))


def _result(body: str) -> Part | None:
    """None for an error. That of a stream, such as a lease's renewal, can have status 200."""
    with suppress(ValueError):
        answer = json.loads(body)
        if isinstance(answer, dict) and "error" not in answer:
            return answer
    return None


def _cause(body: str) -> str:
    """Why a member gave no result. Raises if no other would."""
    try:
        answer = json.loads(body)
        answer = answer["error"] if isinstance(answer.get("error"), dict) else answer
        message, code = str(answer["message"]), answer.get("code", answer.get("grpc_code"))
    except (ValueError, KeyError, AttributeError):
        return f"it answers {body.strip()[:100]!r}"
    if code in _FINAL and "too many requests" not in message:
        raise EtcdRefusalError(f"etcd refuses: {message.removeprefix('etcdserver: ')}")
    return message
