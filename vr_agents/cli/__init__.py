"""The `vr` command."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from vr_agents.cli.cache import cache_command
from vr_agents.cli.check import check_command
from vr_agents.cli.compare import compare_command
from vr_agents.cli.explain import explain_command
from vr_agents.cli.export import export_command
from vr_agents.cli.learn import learn_command
from vr_agents.cli.listing import list_command
from vr_agents.cli.play import play_command
from vr_agents.cli.report import report_command
from vr_agents.cli.tournament import tournament_command
from vr_agents.cli.tune import tune_command
from vr_envs import InputError, MissingExtraError, UnsupportedError, __version__

app = typer.Typer(help="Variance-reduced planning in games of chance.", add_completion=False)
app.command("compare")(compare_command)
app.command("tournament")(tournament_command)
app.command("check")(check_command)
app.command("learn")(learn_command)
app.command("explain")(explain_command)
app.command("export")(export_command)
app.command("report")(report_command)
app.command("tune")(tune_command)
app.command("play")(play_command)
app.command("list")(list_command)
app.command("cache")(cache_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"vr-planning {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """These options come before any command."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake is one line on standard error and exit status 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    sys.path.append(os.getcwd())  # `vr compare my_module:MyEnv-v0` then finds a module beside the user.
    try:
        return app(list(arguments) or ["--help"], prog_name="vr", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        print("vr: interrupted", file=sys.stderr)
        return 130
    except (InputError, MissingExtraError, UnsupportedError, OSError) as error:
        message = ". ".join([str(error), *getattr(error, "__notes__", ())])
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's usage errors have no public base class.
            raise
        message = error.format_message()
    print("vr: error:", " ".join(message.split()), file=sys.stderr)
    return 2
