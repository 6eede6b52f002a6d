"""Writes the reference part of docs/commands.md: `python tests/commands/reference.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from chainloom.cli import SECTIONS, cli

PAGE = Path(__file__).parents[2] / "docs" / "commands.md"
_END_OF_PROSE = "from the commands themselves. -->\n"


def page() -> str:
    """The page as it should be."""
    prose, marker, _ = PAGE.read_text().partition(_END_OF_PROSE)
    root = click.Context(cli, info_name="chainloom")
    blocks = []
    for title, names in SECTIONS.items():
        blocks.append(f"## {title}")
        for name in names:
            command = cli.get_command(root, name)
            blocks += _describe(command, click.Context(command, root, info_name=name))
    return f"{prose}{marker}\n" + "\n\n".join(blocks) + "\n"


def _describe(command: click.Command, context: click.Context) -> Iterator[str]:
    yield f"### {context.info_name}"
    yield f"```text\n{context.command_path} {' '.join(command.collect_usage_pieces(context))}\n```"
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        if paragraph.startswith("\b"):
            yield f"```text\n{paragraph[2:]}\n```"
        else:
            yield textwrap.fill(paragraph, 100, break_on_hyphens=False)
    options = [p for p in command.params if isinstance(p, click.Option) and not p.hidden]
    if options:
        rows = [_row(option, context) for option in options]
        yield "\n".join(["| Option | Meaning | Default |", "|---|---|---|", *rows])


def _row(option: click.Option, context: click.Context) -> str:
    usage, _ = option.get_help_record(context)
    usage = re.sub(r" (INTEGER|FLOAT) RANGE$", " N", usage)
    extra = option.get_help_extra(context)
    defaults = [f"`${name}`" for name in extra.get("envvars", ())]
    defaults += [extra["default"].strip("()")] if "default" in extra else []
    meaning, _, written = (option.help or "").partition("[default: ")
    cells = (f"`{usage}`", meaning.strip(), ", else ".join(defaults) or written.rstrip("]"))
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


if __name__ == "__main__":
    PAGE.write_text(page())
