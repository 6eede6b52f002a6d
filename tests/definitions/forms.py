"""YAML as people type it: each form with its right value, or with the fault that it must get."""

import codecs
from collections.abc import Callable
from dataclasses import dataclass
from string import Template

from placement.definitions import Definitions
from placement.reader import MAX_FILE_BYTES

_FILE = Template("""\
nodes:
  SEAT: {dpid: $dpid}
  $node: {cores: $cores}
links:
  - {between: [SEAT, $node], latency: $latency, bandwidth: $bandwidth}
vnfs:
  DPI: {cores_per_user: $cores_per_user}
chains:
  - name: $name
    from: $source
    to: $node
    vnfs: $vnfs
    users: $users
    $bound_key: $bound
    match: $match
""")
_CLEAN = {
    "dpid": "1",
    "node": "NEWY",
    "cores": "16",
    "latency": "5ms",
    "bandwidth": "10Gbps",
    "cores_per_user": "0.02",
    "name": "shop",
    "source": "SEAT",
    "vnfs": "[NAT, DPI]",
    "users": "10",
    "bound_key": "max_latency",
    "bound": "500ms",
    "match": "{protocol: tcp}",
}
HOSTILE_NAMES = (
    'say "hi"',
    "it's",
    "<script>",
    "$(x)",
    "[red]",
    "[/red]",
    "=1+1",
    "$a$",
    ":smile:",
    "\U0001f469\u200d\U0001f52c",
)


def text(**changes: str) -> str:
    """A small valid file, with some values written differently."""
    return _FILE.substitute(_CLEAN | changes)


def quoted(name: str) -> str:
    return "'" + name.replace("'", "''") + "'"


@dataclass(frozen=True)
class Accepted:
    id: str
    data: bytes
    pick: Callable[[Definitions], object]
    value: object


@dataclass(frozen=True)
class Refused:
    """The fault has this line and field, and its cause has these words."""

    id: str
    data: bytes
    line: int
    field: str
    words: str


def _spellings(
    key: str, pick: Callable[[Definitions], object], value: object, *forms: str
) -> list[Accepted]:
    return [Accepted(f"{key}={form}", text(**{key: form}).encode(), pick, value) for form in forms]


def _mistakes(key: str, line: int, field: str, forms: dict[str, str]) -> list[Refused]:
    return [
        Refused(f"{key}={form}", text(**{key: form}).encode(), line, field, words)
        for form, words in forms.items()
    ]


def _summary(definitions: Definitions) -> object:
    chain = definitions.chain("shop")
    return chain.source, chain.target, chain.vnfs, chain.users, chain.max_latency_ns


_ACCENTED = text(node="São Paulo")
_SUMMARY = ("SEAT", "São Paulo", ("NAT", "DPI"), 10, 500_000_000)
_SAVED_AS = {
    "utf-8 with a mark": _ACCENTED.encode("utf-8-sig"),
    "utf-16": _ACCENTED.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + _ACCENTED.encode("utf-16-be"),
    "utf-16 without a mark": _ACCENTED.encode("utf-16-le"),
    "utf-32": _ACCENTED.encode("utf-32"),
    "windows-1252": _ACCENTED.encode("cp1252"),
    "crlf": _ACCENTED.replace("\n", "\r\n").encode(),
    "cr": _ACCENTED.replace("\n", "\r").encode(),
    "decomposed accent": _ACCENTED.replace("ã", "a\u0303", 1).encode(),
    "several documents": ("---\n" + _ACCENTED.replace("chains:", "---\n---\nchains:")).encode(),
    "joined by cat": _ACCENTED.replace("chains:", "\ufeffchains:").encode(),
    "empty sections": (_ACCENTED + "defaults:\nservices: ~\nhosts: {}\n---\nlinks:\n").encode(),
    "anchors and merge": (
        "x-usual: &usual {users: 10, max_latency: 1ms}\n"
        + _ACCENTED.replace("users: 10", "<<: *usual")
        .replace("  SEAT:", "  &start SEAT:")
        .replace("from: SEAT", "from: *start")
    ).encode(),
}

ACCEPTED = [
    *(
        form
        for name in ("NO", "on", "1", "010", "São Paulo", "null", "1e3", "12:30", "2024-01-02")
        for form in _spellings("node", lambda d: d.chain("shop").target, name, name)
    ),
    *_spellings(
        "dpid",
        lambda d: d.nodes["SEAT"].dpid,
        16,
        *("0000000000000010", "0x10", "00:00:00:00:00:00:00:10", "16", "'16'"),
    ),
    *_spellings("dpid", lambda d: d.nodes["SEAT"].dpid, 0x525400123456, "52:54:00:12:34:56"),
    Accepted(
        "mac",
        (
            text(source="52:54:00:12:34:56") + "hosts: {h: {node: SEAT, mac: 52:54:00:12:34:56}}"
        ).encode(),
        lambda d: (d.chains["shop"].source, d.hosts["h"].mac),
        ("52:54:00:12:34:56", "52:54:00:12:34:56"),
    ),
    *_spellings(
        "match",
        lambda d: (d.chains["shop"].match.protocol, d.chains["shop"].match.dst_port),
        (6, (22, 23)),
        "{protocol: tcp, dst_port: 22:23}",
        "{protocol: TCP, dst_port: 22-23}",
        "{protocol: 6, dst_port: 22 - 23}",
    ),
    *_spellings(
        "bound",
        lambda d: d.chain("shop").max_latency_ns,
        60_000_000,
        *("60ms", "60 ms", "0.06s", "60000us", "60", "60000µs", "60MS", "6e1", "060", "60\u00a0ms"),
    ),
    *_spellings(
        "bandwidth",
        lambda d: d.links[0].bandwidth_bps,
        4_000_000,
        *("4Mbps", "4 Mb/s", "4Mbit/s", "4M", "4mbps", "4000kbps", "0.004Gbps", "4_000_000"),
    ),
    *_spellings(
        "cores_per_user",
        lambda d: d.vnf("DPI").nanocores_per_user,
        900_000,
        "9e-4",
        ".0009",
        "9E-04",
    ),
    *_spellings(
        "users", lambda d: d.chain("shop").users, 10, "010", "10.0", "1e1", "+10", '" 10 "'
    ),
    *_spellings("vnfs", lambda d: d.chain("shop").vnfs, ("NAT", "FW"), "[nat, Fw]"),
    *_spellings(
        "vnfs",
        lambda d: d.chain("shop").vnfs,
        ("NAT", "FW", "TM"),
        *("NAT-FW-TM", "NAT, FW, TM", "nat -> fw -> tm", "[NAT-FW-TM]", "NAT FW TM"),
    ),
    *_spellings("vnfs", lambda d: d.chain("shop").vnfs, (), "[]"),
    *_spellings("source", lambda d: d.chain("shop").source, "NEWY", "NEWY"),
    *(Accepted(how, data, _summary, _SUMMARY) for how, data in _SAVED_AS.items()),
    *(
        form
        for name in HOSTILE_NAMES
        for form in _spellings("name", lambda d: list(d.chains)[-1], name, quoted(name))
    ),
]

_BOMB = "x-0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"x-{level}: &a{level} [{', '.join([f'*a{level - 1}'] * 9)}]\n" for level in range(1, 30)
)
_MERGE_BOMB = "x-0: &a0 {k: v}\n" + "".join(
    f"x-{level}: &a{level} {{<<: [*a{level - 1}, *a{level - 1}]}}\n" for level in range(1, 60)
)
_FLOW_CHAIN = "  - {name: %s, from: SEAT, to: NEWY, service: web, users: %s}\n"
_NOT_POSITIVE = {"-1": "negative", "0": "more than zero", ".nan": "finite", ".inf": "finite"}

REFUSED = [
    *_mistakes(
        "dpid",
        2,
        "nodes.SEAT.dpid",
        {"0": "more than zero", "010": "decimal or hexadecimal", "0x1" + "0" * 16: "64 bits"},
    ),
    *_mistakes("cores", 3, "nodes.NEWY.dpid", {"1, dpid: 0x1": "twice, on line 2 and line 3"}),
    *_mistakes(
        "users",
        13,
        "chains[0].users",
        _NOT_POSITIVE
        | {"1,000": "comma", "1.000": "thousands", "1 000": "not a number", "2.5": "whole"}
        | {"": "no value", "1e999": "too large", "10k": "plain number", "true": "not a number"},
    ),
    Refused(
        "users=1,000 in braces",
        (text() + _FLOW_CHAIN % ("b", "1,000")).encode(),
        *(16, "chains[1].users", "'1,000' has a comma"),
    ),
    *_mistakes(
        "latency", 5, "links[0].latency", {"0,4ms": "'0,4ms' has a comma", "-1ms": "negative"}
    ),
    *_mistakes(
        "bound",
        14,
        "chains[0].max_latency",
        _NOT_POSITIVE | {"0,4ms": "comma", "1m": "unit of time"},
    ),
    *_mistakes(
        "bandwidth", 5, "links[0].bandwidth", _NOT_POSITIVE | {"4MB/s": "bytes", "4Mib": "unit"}
    ),
    *_mistakes(
        "cores", 3, "nodes.NEWY.cores", {"-1": "negative", "1,5": "comma", ".NaN": "finite"}
    ),
    *_mistakes(
        "cores_per_user", 7, "vnfs.DPI.cores_per_user", _NOT_POSITIVE | {"1e-12": "too small"}
    ),
    Refused(
        "key twice",
        (text() + "    users: 20\n").encode(),
        *(16, "chains[0].users", "twice, on line 13 and line 16"),
    ),
    Refused(
        "chain twice",
        (text() + _FLOW_CHAIN % ("shop", "1")).encode(),
        *(16, "chains[1].name", "twice, on line 9 and line 16"),
    ),
    *_mistakes("bound_key", 14, "chains[0].max_latancy", {"max_latancy": "mean 'max_latency'"}),
    *_mistakes("bound_key", 14, "chains[0].max_latency_ns", {"max_latency_ns": "unknown key"}),
    *_mistakes("vnfs", 12, "chains[0].vnfs", {"[IDSP]": "mean 'IDPS'", "": "write []"}),
    *_mistakes("source", 10, "chains[0].from", {"SEATT": "mean 'SEAT'", "seat": "mean 'SEAT'"}),
    *_mistakes(
        "match",
        15,
        "chains[0].match",
        {
            "{dst_port: 80}": "needs a protocol",
            "{protocol: icmp, src_port: 80}": "needs a protocol",
            "{src: 10.0.0.0/8, dst: 'fd00::/64'}": "src is IPv4 and dst is IPv6",
        },
    ),
    *_mistakes(
        "match",
        15,
        "chains[0].match.dst_port",
        {
            "{protocol: tcp, dst_port: 80,443}": "commas",
            "{protocol: tcp, dst_port: [80, 443]}": "not a list",
            "{protocol: tcp, dst_port: 23-22}": "backwards",
            "{protocol: tcp, dst_port: 65536}": "65535",
            "{protocol: tcp, dst_port: }": "no value",
        },
    ),
    *_mistakes("match", 15, "chains[0].match.src", {"{src: 10.0.0.1/24}": "write 10.0.0.0/24"}),
    *_mistakes("name", 9, "chains[0].name", {r'"\e[31m"': "control", "[red]": "quotes"}),
    Refused("tab", text().replace("  SEAT", "\tSEAT").encode(), 2, "", "tab"),
    Refused("tab after spaces", text().replace("    users", "  \tusers").encode(), 13, "", "tab"),
    Refused("syntax", text(vnfs="[NAT").encode(), 13, "", "starts on line 12"),
    Refused("python tag", text(users="!!python/name:os.getpid ''").encode(), 13, "", "tag"),
    Refused("binary", b"nodes:\n\x01\x02", 2, "", "control character"),
    Refused("mixed encodings", "# é\n".encode() + "# é".encode("cp1252"), 2, "", "0xe9"),
    Refused(
        "other code page", text(name="Москва").encode("cp1251"), 9, "", "save the file as UTF-8"
    ),
    Refused(
        "no-break space", text().replace("users: ", "users:\u00a0").encode(), 13, "", "no-break"
    ),
    Refused("markdown fence", f"```yaml\n{text()}```".encode(), 1, "", "Markdown"),
    Refused("alias bomb", _BOMB.encode(), 6, "", "aliases expand"),
    Refused("merge bomb", _MERGE_BOMB.encode(), 14, "", "aliases expand"),
    Refused("alias to itself", b"chains: &a [*a]", 1, "", "no complete anchor"),
    Refused("deep nesting", b"chains: " + b"[" * 1_000_000, 1, "", "deeper than 32"),
    Refused("deep block nesting", b"- " * 1_000_000, 1, "", "deeper than 32"),
]


def oversized() -> bytes:
    return b"#" * (MAX_FILE_BYTES + 1)
