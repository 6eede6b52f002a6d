"""`chainloom apply`: push definitions to a running controller."""

import click

from chainloom import output, remote
from chainloom.client import Client
from controller.api import MAX_REQUEST_BYTES


@click.command()
@click.argument(
    "files",
    nargs=-1,
    required=True,
    metavar="FILE...",
    type=click.Path(exists=True, dir_okay=False, allow_dash=True),
)
@remote.dry_run_option
@click.option(
    "--partial",
    is_flag=True,
    help="Apply what fits. Rejected chains are kept, and their traffic is dropped until they fit.",
)
@remote.with_client
def command(
    client: Client, files: tuple[str, ...], dry_run: bool, partial: bool, as_json: bool
) -> None:
    """Add or change chains and other definitions on a running controller.

    It returns once every switch has confirmed the rules. If one chain cannot be placed, nothing
    changes. A FILE of - is standard input.
    """
    outcome = client.apply_bytes([_read(name) for name in files], dry_run=dry_run, partial=partial)
    refused = not (outcome.ok or outcome.applied or partial)
    remote.report(outcome, refused=refused, dry_run=dry_run, as_json=as_json)
    if refused:
        changed = "would change" if dry_run else "changed"
        output.note(
            f"Not every chain can be placed, so nothing {changed}. With --partial the others are "
            "applied; rejected chains are kept, and their traffic is dropped until they fit."
        )
    if not outcome.ok:
        raise SystemExit(output.EXIT_FAILED)


def _read(name: str) -> tuple[str, bytes]:
    try:
        with click.open_file(name, "rb") as file:
            # One byte too many is enough for the controller to refuse it.
            return "<stdin>" if name == "-" else name, file.read(MAX_REQUEST_BYTES + 1)
    except OSError as error:
        raise output.BadInput(f"cannot read {name}: {error.strerror}") from None
