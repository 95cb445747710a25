"""A subcommand's `--help`: examples, the flags that most people need, and only the names of the others."""

import argparse
import shutil
import textwrap
from collections.abc import Callable, Mapping
from typing import Any


def add(parser: argparse.ArgumentParser, examples: Mapping[str, str]) -> None:
    """Add `--help` and `--help-all`. The flags that the examples use are those that `--help` explains."""
    paths = [str(action.metavar) for action in parser._actions if not action.option_strings]
    parser.usage = f"%(prog)s {' '.join(paths)} [flags]"
    parser.add_argument(
        "-h", "--help", action=_Show, const=lambda: _page(parser, examples), help=argparse.SUPPRESS
    )
    parser.add_argument("--help-all", action=_Show, const=parser.format_help, help=argparse.SUPPRESS)


class _Show(argparse.Action):
    const: Callable[[], str]

    def __init__(self, option_strings: list[str], dest: str, **more: Any) -> None:
        super().__init__(option_strings, dest, nargs=0, default=argparse.SUPPRESS, **more)

    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        print(self.const(), end="")
        parser.exit()


def _page(parser: argparse.ArgumentParser, examples: Mapping[str, str]) -> str:
    used = {word for words in examples.values() for word in words.split()}
    width = shutil.get_terminal_size().columns - 2
    main = argparse.HelpFormatter(parser.prog)
    main.start_section("main arguments")
    others = []
    for group in parser._action_groups:
        names = []
        for action in group._group_actions:
            if not action.option_strings or action.option_strings[-1] in used:
                main.add_argument(action)
            elif action.help != argparse.SUPPRESS:
                names.append(action.option_strings[-1])
        if names:
            line = f"{'general' if group is parser._optionals else group.title}: {' '.join(names)}"
            others.append(
                textwrap.fill(
                    line, width, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False
                )
            )
    main.end_section()
    shown = "\n".join(f"  # {purpose}\n  {parser.prog} {words}" for purpose, words in examples.items())
    parts = [
        parser.format_usage().strip(),
        parser.description,
        f"examples:\n{shown}",
        main.format_help().strip(),
    ]
    return "\n\n".join(
        [*map(str, parts), "\n".join(["other flags, which --help-all explains:", *others, ""])]
    )
