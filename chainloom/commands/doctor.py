"""`chainloom doctor`."""

from dataclasses import asdict

import click

from chainloom import output
from chainloom.lab import machine

_STYLES = {"ok": "green", "missing": "bold red", "optional": "yellow", "unknown": "yellow"}


@click.command()
@output.json_option
def command(as_json: bool) -> None:
    """Say what this machine lacks for the lab and the controller, and how to get it.

    With sudo it also tries the kernel, by starting a switch and each built-in VNF in private
    namespaces. Exits with 1 if something essential is missing.
    """
    findings = machine.examine()
    states = {finding.state for finding in findings}
    if as_json:
        output.print_json({"ok": "missing" not in states, "findings": list(map(asdict, findings))})
    else:
        rows = (
            (each.subject, output.styled(each.state, _STYLES[each.state]), each.detail, each.remedy)
            for each in findings
        )
        output.console().print(output.table("Subject", "State", "Detail", "Remedy", rows=rows))
        if "missing" in states:
            click.echo("The lab cannot run here yet. Offline planning needs none of this.")
        elif "unknown" in states:
            click.echo("The programs are all here. Run this with sudo to try the kernel too.")
        else:
            click.echo("This machine is ready for `chainloom demo`.")
    if "missing" in states:
        raise SystemExit(output.EXIT_FAILED)
