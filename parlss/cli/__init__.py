"""The `parlss` command. Each subcommand has a module with `add_arguments` and `run`."""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from parlss.cli import doctor, fit, lyapunov, minimize, models, plot, shadow, solve, sweep, verify
from parlss.cli.output import is_speaker, say
from parlss.core.errors import InputError, Interrupted, ParlssError
from parlss.runtime.advice import advising
from parlss.runtime.failures import Cancelled
from parlss.runtime.launch import launch, mpi
from parlss.runtime.signals import hold_signals
from parlss.version import __version__

COMMANDS = (solve, fit, minimize, verify, lyapunov, sweep, shadow, plot, models, doctor)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def _print_message(self, message: str, file: object = None) -> None:
        if is_speaker():
            sys.stdout.write(message)


def _parse(words: Sequence[str]) -> argparse.Namespace:
    description = "Derivatives of long-time averages of chaotic simulations."
    parser = _Parser(prog="parlss", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"parlss {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in COMMANDS:
        name = module.__name__.rpartition(".")[2]
        about = module.__doc__
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    split = words.index("--") if "--" in words else len(words)
    arguments = parser.parse_args(words[:split])
    if words[split + 1 :]:
        if "petsc_options" not in arguments:
            parser.error("this command takes no PETSc options")
        arguments.petsc_options = words[split + 1 :]
    return arguments


def main(words: Sequence[str] | None = None) -> int:
    """Run the command. Its status is 0 if done, 1 if failed, 2 for bad input and 75 if stopped."""
    # JAX would start a thread for each core, which the ranks already fill.
    os.environ.setdefault("PJRT_NPROC", "1")
    try:
        arguments = _parse(sys.argv[1:] if words is None else list(words))
        if getattr(arguments, "checkpoint", None):
            hold_signals()
        with advising(True, lambda message: say(f"warning: {message}")):
            return arguments.run(arguments) or 0
    except ParlssError as error:
        say(str(error) if isinstance(error, Interrupted) else f"error: {error}")
        _wait_for_the_message()
        return error.status
    except KeyboardInterrupt as interrupt:
        say("interrupted")
        if launch().tasks > 1 and mpi() and not isinstance(interrupt, Cancelled):
            mpi().COMM_WORLD.Abort(130)
        return 130


def _wait_for_the_message() -> None:
    """Let the first task print its error, before the launcher ends the job for this one's."""
    if launch().tasks > 1 and (mpi() is None or mpi().COMM_WORLD.size == 1) and not is_speaker():
        time.sleep(3)  # with a working MPI, MPI_Finalize does the waiting
