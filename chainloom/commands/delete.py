"""`chainloom delete`: remove chains from a running controller."""

import click

from chainloom import output, remote
from chainloom.client import Client


@click.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@remote.dry_run_option
@remote.with_client
def command(client: Client, names: tuple[str, ...], dry_run: bool, as_json: bool) -> None:
    """Remove chains, with their rules and the instances left idle.

    If one name is unknown, nothing changes.
    """
    outcome = client.delete(names, dry_run=dry_run)
    remote.report(outcome, dry_run=dry_run, as_json=as_json)
    if not outcome.ok:
        raise SystemExit(output.EXIT_FAILED)
