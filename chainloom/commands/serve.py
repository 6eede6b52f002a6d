"""`chainloom serve`: the controller and its HTTP side, in one process."""

import os
import signal
import socket
from contextlib import ExitStack
from dataclasses import replace
from ipaddress import IPv4Network, ip_network
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import click
from click.core import ParameterSource

from chainloom.listening import Address, check_reach, inherit, listen, read_address
from chainloom.logs import log, start_logging, verbose_option
from chainloom.output import printable
from chainloom.state_options import (
    FILE,
    as_bad_input,
    etcd_options,
    listen_for_peers,
    peer_address_option,
    state_dir_option,
)
from controller.api import token
from controller.rules.tags import NatPool
from controller.settings import EtcdSettings, Settings, Tls
from controller.values.instances import refuse_scopes

if TYPE_CHECKING:
    from controller.api.app import Middleware
    from controller.cluster.member import Member

_OLD_OPENFLOW_PORT = 6633  # MiniEdit and older scripts use it

algorithm_option = click.option(
    "--algorithm",
    type=click.Choice(["hca", "refine"]),
    default="hca",
    show_default=True,
    help="How chains are placed. hca moves nothing unasked. refine packs them tightly, moves a few "
    "to admit another, and frees nodes in the background.",
)
emulate_costs_option = click.option(
    "--emulate-costs",
    is_flag=True,
    help="Make packets wait at each VNF for its modelled context switching and upscaling.",
)
bfd_option = click.option(
    "--bfd",
    is_flag=True,
    help="Turn on BFD in Open vSwitch for the links between local switches, so that traffic takes "
    "a detour within 0.1 s when one goes silent.",
)


class _Cluster(NamedTuple):
    etcd: EtcdSettings
    peer_address: Address | None
    allow_remote: bool


def _nat_pool(_: click.Context, __: click.Parameter, prefixes: tuple[str, ...]) -> NatPool:
    pool = NatPool()
    for text in prefixes:
        try:
            refuse_scopes(text)
            prefix = ip_network(text)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None
        if isinstance(prefix, IPv4Network):
            pool = replace(pool, ipv4=prefix)
        else:
            pool = replace(pool, ipv6=prefix)
        if not pool.slots:
            raise click.BadParameter(f"{text} has no address to spare")
    return pool


@click.command()
@click.argument("files", nargs=-1, metavar="[FILE]...", type=click.Path(path_type=Path))
@state_dir_option("the database and the API token")
@click.option(
    "--openflow",
    type=read_address,
    metavar="[HOST:]PORT",
    default="127.0.0.1:6653",
    show_default=True,
    help=f"Where switches connect. Without it, port {_OLD_OPENFLOW_PORT} too, if that is free.",
)
@click.option(
    "--http",
    type=read_address,
    metavar="[HOST:]PORT",
    default="127.0.0.1:9653",
    show_default=True,
    help="Where the API, the metrics and the page are served.",
)
@click.option(
    "--http-fd",
    type=click.IntRange(min=0),
    metavar="N",
    help="Serve HTTP on this inherited listening socket instead.",
)
@click.option("--allow-remote", is_flag=True, help="Allow listening beyond loopback.")
@click.option(
    "--allow-host",
    "host_names",
    multiple=True,
    metavar="NAME",
    help="A DNS name by which HTTP clients may call this controller. Repeatable.",
)
@algorithm_option
@emulate_costs_option
@bfd_option
@click.option(
    "--framework",
    type=click.Choice(["os-ken", "ryu"]),
    default="os-ken",
    show_default=True,
    help="The OpenFlow framework.",
)
@click.option(
    "--app",
    "apps",
    multiple=True,
    metavar="MODULE_OR_FILE",
    help="Your own os-ken or Ryu app, to run beside Chainloom's. Repeatable.",
)
@click.option(
    "--app-http",
    type=read_address,
    metavar="[HOST:]PORT",
    default="127.0.0.1:8080",
    show_default=True,
    help="Where the REST routes of Ryu apps are served, if they have any.",
)
@click.option(
    "--runtime",
    type=click.Choice(["netns", "static"]),
    default="netns",
    show_default=True,
    help="netns starts instances; static uses declared ones only.",
)
@click.option(
    "--nat-pool",
    multiple=True,
    metavar="PREFIX",
    callback=_nat_pool,
    help="Addresses that NATs translate to; once for IPv4, once for IPv6. "
    "Without it, they also borrow addresses where a server cannot answer these.  "
    f"[default: {NatPool().ipv4}, {NatPool().ipv6}]",
)
@click.option("--tls-key", type=FILE, help="Private key for OpenFlow over TLS.")
@click.option("--tls-cert", type=FILE, help="Certificate for OpenFlow over TLS.")
@click.option("--tls-ca", type=FILE, help="The authority that signs switches' certificates.")
@click.option(
    "--stop-instances",
    is_flag=True,
    help="Stop VNF instances on exit, and undo --bfd. Otherwise both go on working.",
)
@etcd_options(required=False)
@peer_address_option("controllers")
@verbose_option
def command(
    files: tuple[Path, ...],
    state_dir: Path,
    openflow: Address,
    http: Address,
    http_fd: int | None,
    allow_remote: bool,
    host_names: tuple[str, ...],
    algorithm: Literal["hca", "refine"],
    emulate_costs: bool,
    bfd: bool,
    framework: Literal["os-ken", "ryu"],
    apps: tuple[str, ...],
    app_http: Address,
    runtime: Literal["netns", "static"],
    nat_pool: NatPool,
    tls_key: Path | None,
    tls_cert: Path | None,
    tls_ca: Path | None,
    stop_instances: bool,
    etcd: EtcdSettings | None,
    peer_address: Address | None,
    verbose: bool,
) -> None:
    """Run the controller, and follow changes to the files.

    Stop it with Ctrl-C or SIGTERM. Switches keep their rules meanwhile, and the next start
    takes over what is running.

    With --etcd, run it two or more times: one leads, and the others stand by. Instances are then
    run by `chainloom agent` on each server.
    """
    if Path("-") in files:
        raise click.UsageError("serve follows its files, so it cannot read standard input")
    tls = Tls(tls_key, tls_cert, tls_ca) if tls_key and tls_cert and tls_ca else None
    if not tls and (tls_key or tls_cert or tls_ca):
        raise click.UsageError("TLS needs all of --tls-key, --tls-cert and --tls-ca")
    if emulate_costs and runtime == "static":
        raise click.UsageError(
            "--emulate-costs delays the instances that Chainloom starts, "
            "and with --runtime static it starts none"
        )
    if bfd and not etcd and os.geteuid() != 0:
        raise click.UsageError("--bfd changes the local Open vSwitch, which needs root")
    if bfd and etcd and runtime == "static":
        raise click.UsageError("with --etcd, agents set BFD, and --runtime static has no agents")
    if peer_address and not etcd:
        raise click.UsageError("--peer-address needs --etcd")
    if etcd and stop_instances:
        raise click.UsageError("with --etcd, --stop-instances is an option of the agents")
    if etcd and apps:
        raise click.UsageError("--app cannot go with --etcd: apps know nothing of standing by")
    source_of = click.get_current_context().get_parameter_source
    told = source_of("openflow") != ParameterSource.DEFAULT
    settings = Settings(
        state_dir=state_dir.absolute(),
        files=files,
        openflow_host=openflow.host,
        openflow_port=openflow.port,
        openflow_spare_ports=() if told else (_OLD_OPENFLOW_PORT,),
        tls=tls,
        algorithm=algorithm,
        emulate_costs=emulate_costs,
        bfd=bfd,
        framework=framework,
        apps=apps,
        apps_http=app_http,
        runtime=runtime,
        nat_pool=nat_pool,
        may_borrow=source_of("nat_pool") == ParameterSource.DEFAULT,
        stop_instances_on_exit=stop_instances,
    )
    start_logging(verbose)
    check_reach("OpenFlow", openflow, allow_remote, encrypted=tls is not None)
    check_reach("the apps' HTTP", app_http, allow_remote)
    if http_fd is None:
        check_reach("HTTP", http, allow_remote)
        listener = listen(http)
    else:
        listener = inherit(http_fd)
        check_reach("HTTP", Address(*listener.getsockname()[:2]), allow_remote)
    with listener:
        cluster = _Cluster(etcd, peer_address, allow_remote) if etcd else None
        _serve(settings, listener, frozenset(name.lower() for name in host_names), cluster)


def _serve(
    settings: Settings,
    listener: socket.socket,
    host_names: frozenset[str],
    cluster: _Cluster | None,
) -> None:
    from controller.api.guard import Access
    from controller.api.server import HttpServer
    from controller.app import Controller

    with ExitStack() as cleanup:
        listeners, token_file = [listener], settings.state_dir / token.FILE_NAME
        with as_bad_input():
            controller: Controller | Member
            if cluster:
                controller, middleware, peers = _join(settings, cluster)
                listeners.append(cleanup.enter_context(peers))
            else:
                controller, middleware = Controller(settings), None
            access = Access(token.ensure_token(token_file), token_file, host_names)
            server = HttpServer(
                controller, access, goes_on=controller.running, middleware=middleware
            )
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: setattr(server, "should_exit", True))
            controller.start()
        cleanup.callback(controller.stop)
        http = Address(*listener.getsockname()[:2])
        log.info("page and API on http://%s, token in %s", http, token_file)
        if settings.emulate_costs:
            log.info("costs are emulated: packets wait at each VNF as the sharing model says")
        server.run(listeners)
        if not controller.running():
            failure = None if isinstance(controller, Controller) else controller.failure
            raise click.ClickException(
                printable(failure or "a thread of the controller has stopped; see the log above")
            )
    log.info("stopped")


def _join(settings: Settings, cluster: _Cluster) -> "tuple[Member, Middleware, socket.socket]":
    from controller.cluster.forwarding import Forwarding
    from controller.cluster.keys import connect
    from controller.cluster.member import Member

    etcd = connect(cluster.etcd)
    peers, address = listen_for_peers(cluster.peer_address, etcd)
    check_reach("the HTTP for peers", Address(*peers.getsockname()[:2]), cluster.allow_remote)
    member = Member(settings, etcd, str(address))
    secret = token.read_token(settings.state_dir / token.FILE_NAME)
    return member, lambda app: Forwarding(app, member, secret), peers
