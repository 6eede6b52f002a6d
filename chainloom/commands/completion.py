"""`chainloom completion`: the script that teaches a shell the commands and options."""

import click
from click.shell_completion import get_completion_class


@click.command("completion")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Print the completion script for bash, zsh or fish.

    \b
    Add one of these lines to your shell's start-up file:
      eval "$(chainloom completion bash)"
      eval "$(chainloom completion zsh)"
      chainloom completion fish | source
    """
    completion = get_completion_class(shell)
    assert completion is not None
    click.echo(
        completion(context.find_root().command, {}, "chainloom", "_CHAINLOOM_COMPLETE").source()
    )
