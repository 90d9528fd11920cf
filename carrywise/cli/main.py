"""The `carrywise` command."""

import atexit
import errno
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from carrywise.errors import CarrywiseError, InputError
from carrywise.version import __version__

# Each is a module here, holding a command or a group of commands of the same name.
COMMANDS = (
    *("demo", "fetch", "doctor", "inspect", "calibrate", "solve", "backtest", "explain"),
    *("capacity", "stress", "simulate", "sweep", "paper"),
)
_OUT_OF_MEMORY = (
    "Out of memory. Use fewer bars (--start, --end, a longer --interval), a smaller --grid, fewer "
    "--paths, --steps or --threads, or allow the process more memory."
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"carrywise {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Hold a staked coin, short its perpetual: how much, how fast, and does it beat holding?

    Start with `carrywise demo`, then `carrywise backtest binance:ETH`.
    """


def build() -> typer.Typer:
    """The command with all its subcommands."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in COMMANDS:
        found = getattr(import_module(f"carrywise.cli.{name}"), name)
        if isinstance(found, typer.Typer):
            app.add_typer(found, name=name)
        else:
            app.command(name)(found)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run the command. What a user can mend ends in one message, never a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # κ and λ on a legacy console
    # The matrices here are tiny, and idle BLAS threads spin on the cores that the engine needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects, and searching them all for cycles slows a short run. Young
    # objects are still searched as usual: numba leaves cycles behind with each block of paths.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    try:
        build()(arguments, prog_name="carrywise")
    except CarrywiseError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if _is_out_of_memory(error):
            print(f"Error: {_OUT_OF_MEMORY}", file=sys.stderr)
            sys.exit(1)
        if not isinstance(error, OSError):
            raise
        print(
            f"Error: {error}. Check the path, its permissions and the free space.", file=sys.stderr
        )
        sys.exit(2)


def _is_out_of_memory(error: BaseException | None) -> bool:
    """Under a limit on memory, loading a library or starting a thread may be what fails first."""
    if error is None:
        return False
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    signs = ("failed to map segment", "can't start new thread", "bad_alloc")
    return any(sign in str(error) for sign in signs) or _is_out_of_memory(error.__context__)
