"""The entry point: choose a subcommand, and turn what ends it into one message and a status."""

import argparse
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from misspa_dask import MisspaError, MisspaWarning, __version__
from misspa_dask._cli import short_help

# Each name is a module of this package with `EXAMPLES`, `add_arguments(parser)` and `run(args) -> int`.
COMMANDS = {
    "impute": "fill the gaps of a file or store",
    "apply": "fill the gaps with a saved model, without fitting",
    "codebook": "write what will be done to each column, to edit and give back",
    "inspect": "show the shape, the gaps and the plan",
    "evaluate": "hide observed cells and compare methods on them",
    "convert": "write a file or store in another format",
    "simulate": "write one of the paper's four models, at any size",
}
_BROKEN_PIPE = 141  # a shell's status for SIGPIPE, a signal that Windows lacks


def build_parser(commands: Sequence[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """Return the parser, with the arguments of `commands` only: the others stay unimported."""
    parser = argparse.ArgumentParser(
        prog="misspa",
        description="Fill the gaps in numeric matrices of any size.",
        epilog="Start with `misspa impute gaps.csv filled.csv`. `misspa COMMAND --help` gives examples.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"misspa {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
            add_help=False,
        )
        if name in commands:
            module = importlib.import_module(f"misspa_dask._cli.{name}")
            module.add_arguments(subparser)
            short_help.add(subparser, module.EXAMPLES)
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = build_parser(words[:1]).parse_args(words)
        with _plain_warnings():
            return args.run(args)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (MisspaError, OSError) as error:
        _complain(f"error: {error}", error)
        return getattr(error, "exit_status", 1)
    except MemoryError as error:
        _complain("error: Out of memory. Give --workers and --memory-limit, or ask for more.", error)
        return 1
    except (KeyboardInterrupt, SystemExit) as stop:
        number = signal.SIGINT if isinstance(stop, KeyboardInterrupt) else int(stop.code or 0) - 128
        if number <= 0:  # the parser's exit, and no signal's
            raise
        _complain(f"stopped by {signal.Signals(number).name}.", stop)
        return 128 + number


def console() -> int:
    """`main` in a process of its own."""
    # Python's collector would walk the libraries' objects again and again while they are imported, and
    # once more at exit, which is a quarter of a small job's time.
    gc.set_threshold(200_000, 10, 10)
    status = main()
    gc.freeze()
    return status


def _complain(message: str, cause: BaseException) -> None:
    print(f"misspa: {message}", *getattr(cause, "__notes__", ()), sep="\n", file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning about the data once, as a sentence with no source line."""
    shown: set[str] = set()
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, MisspaWarning):
                show_other(message, category, *where, **more)
            elif str(message) not in shown:
                shown.add(str(message))
                print(f"misspa: warning: {message}", file=sys.stderr)

        warnings.simplefilter("always", MisspaWarning)
        warnings.showwarning = show
        yield
