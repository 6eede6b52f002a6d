"""`chainloom init`: a commented file to start from."""

import shlex
from importlib import resources

import click

from chainloom import output


@click.command("init")
@click.argument("file", default="chainloom.yaml", type=click.Path(dir_okay=False, allow_dash=True))
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@output.json_option
def command(file: str, force: bool, as_json: bool) -> None:
    """Write a commented file to start from.

    FILE is chainloom.yaml unless you name another; "-" prints it.
    """
    starter = (resources.files(__package__) / "starter.yaml").read_text(encoding="utf-8")
    if file == "-":
        click.echo(starter, nl=False)
        return
    try:
        with open(file, "w" if force else "x", encoding="utf-8") as target:
            target.write(starter)
    except FileExistsError:
        raise output.BadInput(f"{file} exists; name another file, or add --force") from None
    except OSError as error:
        raise output.BadInput(f"cannot write {file}: {error.strerror}") from None
    if as_json:
        output.print_json({"file": file})
    else:
        click.echo(output.printable(f"Wrote {file}. Next: chainloom plan {shlex.quote(file)}"))
