"""`chainloom lab`."""

from typing import Any

import click
from rich.table import Table

from chainloom import output
from chainloom.commands.serve import algorithm_option, bfd_option, emulate_costs_option
from chainloom.lab.command_line import allow_remote_option, lab_options, running_lab
from chainloom.lab.emulation import Lab
from chainloom.lab.layout import HostSpec

_HOSTS_LISTED = 20


@click.command()
@click.argument("files", nargs=-1, metavar="[FILE]...", type=click.Path())
@algorithm_option
@emulate_costs_option
@bfd_option
@lab_options
@allow_remote_option
def command(
    files: tuple[str, ...], algorithm: str, emulate_costs: bool, bfd: bool, **options: Any
) -> None:
    """Emulate the network in the files, run the controller on it, and give a Mininet prompt.

    Files are YAML or published networks, or names such as topohub:topozoo/Abilene. With none,
    the network is the Internet2 reconstruction. The controller follows changes to their chains.

    Each node gets a host unless the files list `hosts`. At the prompt, `chainloom status` and
    the like talk to this lab. Needs root. Leaving the prompt removes everything.
    """
    if "-" in files:
        raise click.UsageError("standard input belongs to the prompt: name a file")
    if not files:
        output.note("No file given, so the network is the Internet2 reconstruction.")
    files = files or ("builtin:internet2",)
    flags = {"--emulate-costs": emulate_costs, "--bfd": bfd}
    serving = ["--algorithm", algorithm, *(flag for flag, is_given in flags.items() if is_given)]
    with running_lab(files, *serving, interactive=True, **options) as lab:
        _welcome(lab, emulate_costs)
        lab.prompt()


def _welcome(lab: Lab, emulate_costs: bool) -> None:
    hosts = list(lab.layout.hosts.values())
    output.console(stderr=True).print(_table(hosts[:_HOSTS_LISTED]))
    if len(hosts) > _HOSTS_LISTED:
        output.note(f"and {len(hosts) - _HOSTS_LISTED} more: `net` lists them all")
    for warning in lab.layout.dead_gateways():
        output.note(f"Warning: {warning}.")
    for chain in lab.status().chains:
        if chain.reason:
            output.note(f"Chain {chain.name} is {chain.state}: {chain.reason}")
    if emulate_costs:
        output.note("Waits at VNFs are emulated: packets are held for the model's sharing costs.")
    output.note(f"\nPage: {lab.client.page_url()}\nLog:  {lab.controller.log}")
    output.note("Try `chainloom status` or `help`. `exit` or Ctrl-D removes the lab.")


def _table(hosts: list[HostSpec]) -> Table:
    """A row for each interface. Prefix lengths and gateways show where they decide anything."""
    rows = []
    for host in hosts:
        routes = dict(host.default_routes)
        for interface in host.interfaces:
            address, switch = interface.addresses[0], interface.port.switch
            gateway = routes.get(address.version)
            shown = str(address.ip if address.version in routes and not gateway else address)
            if gateway and gateway in address.network:
                shown += f" via {gateway}"
            rows.append((host.label, shown, switch.node, switch.bridge))
    return output.table("Host", "Address", "Node", "Switch", rows=rows)
