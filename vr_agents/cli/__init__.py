"""The `vr` command."""

import os
import sys
from collections.abc import Sequence

import typer

from vr_agents.cli.compare import compare_command
from vr_agents.cli.listing import list_command
from vr_agents.cli.play import play_command
from vr_agents.cli.report import report_command
from vr_agents.cli.tune import tune_command
from vr_envs.core.checks import InputError, MissingExtraError

app = typer.Typer(help="Variance-reduced planning in games of chance.", add_completion=False)
app.command("compare")(compare_command)
app.command("report")(report_command)
app.command("tune")(tune_command)
app.command("play")(play_command)
app.command("list")(list_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake is one line on standard error and exit status 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    sys.path.append(os.getcwd())  # So that `vr compare my_module:MyEnv-v0` finds a module beside the user.
    try:
        return app(list(arguments) or ["--help"], prog_name="vr", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        print("vr: interrupted", file=sys.stderr)
        return 130
    except (InputError, MissingExtraError, OSError) as error:
        message = ". ".join([str(error), *getattr(error, "__notes__", ())])
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's usage errors have no public base class.
            raise
        message = error.format_message()
    print("vr: error:", " ".join(message.split()), file=sys.stderr)
    return 2
