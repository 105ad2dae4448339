"""The `tutela` command. Each subcommand is a module of `commands`, and is registered here."""

from __future__ import annotations

import signal
import sys
from typing import Annotated

import typer

import tutela
from tutela.cli.commands import cron, demo, graph, respond, run, runs, serve, top, work
from tutela.cli.render.output import FAILED, USAGE_ERROR, print_error
from tutela.core.errors import ConfigurationError, TutelaError

_app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_app.command("run", epilog=run.EXAMPLE)(run.run)
_app.command("work", epilog=work.EXAMPLE)(work.work)
_app.command("serve", epilog=serve.EXAMPLE)(serve.serve)
_app.command("top", epilog=top.EXAMPLE)(top.top)
_app.command("runs", epilog=runs.EXAMPLE)(runs.runs)
_app.command("respond", epilog=respond.EXAMPLE)(respond.respond)
_app.command("cron", epilog=cron.EXAMPLE)(cron.cron)
_app.command("demo", epilog=demo.EXAMPLE)(demo.demo)
_app.command("graph", epilog=graph.EXAMPLE)(graph.graph)


@_app.callback(invoke_without_command=True, epilog=run.EXAMPLE)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version and exit.")] = False,
) -> None:
    """Supervised actors and agents for Python, with timeouts that really kill."""
    if version or context.invoked_subcommand is None:
        print(f"tutela {tutela.__version__}" if version else context.get_help())
        raise typer.Exit


def main() -> None:
    """Run the command line and exit. This is the entry point of the `tutela` script."""
    sys.exit(exit_code_of(sys.argv[1:]))


def exit_code_of(arguments: list[str]) -> int:
    """Run a command and return its exit code. A command reports a user's mistake by raising ConfigurationError."""
    try:
        return int(_app(arguments, prog_name="tutela", standalone_mode=False) or 0)
    except ConfigurationError as error:
        print_error(error.message)
        return USAGE_ERROR
    except (TutelaError, OSError) as error:
        print_error(str(error))
        return FAILED
    except (KeyboardInterrupt, typer.Abort):
        return 128 + signal.SIGINT
    except Exception as error:
        # A usage error. Its class is click's or typer's own, depending on typer's version.
        if not hasattr(error, "format_message"):
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", "tutela")
        print_error(f"{error.format_message()} (see '{command} --help')")
        return USAGE_ERROR
