"""`chainloom schema`: the JSON Schema of definition files."""

import click

from chainloom import output
from placement.definitions.schema import json_schema


@click.command("schema")
@click.option("--json", is_flag=True, hidden=True, expose_value=False)
def command() -> None:
    """Print the JSON Schema of definition files, for editors.

    \b
    Save it beside your files:
      chainloom schema > chainloom.schema.json
    and name it on the first line of each:
      # yaml-language-server: $schema=chainloom.schema.json
    """
    output.print_json(json_schema())
