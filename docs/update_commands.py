"""Rewrite the option tables of commands.md from the command's own parser."""

import argparse
import re
from pathlib import Path

from misspa_dask._cli.main import build_parser

PAGE = Path(__file__).with_name("commands.md")
MARK = "<!-- The rest is written by update_commands.py. -->\n"


def render() -> str:
    """The page as it should be. Options that several commands share are listed once."""
    subparsers = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    sections, shared = [], {}
    tables = {name: _tables(parser) for name, parser in subparsers.choices.items()}
    for name, groups in tables.items():
        for title, rows in groups.items():
            shared.setdefault((title, rows), []).append(name)
    for name, parser in subparsers.choices.items():
        positionals = [_spelling(action) for action in parser._actions if not action.option_strings]
        lines = [f"## misspa {name}", f"`misspa {name} {' '.join(positionals)}`: {parser.description}"]
        own = [rows for title, rows in tables[name].items() if len(shared[title, rows]) == 1 or not title]
        if own:
            lines.append(_table("\n".join(own)))
        links = [
            f"[{title}](#{re.sub(r'[^a-z -]', '', title.lower()).replace(' ', '-')})"
            for title, rows in tables[name].items()
            if title and len(shared[title, rows]) > 1
        ]
        if links:
            lines.append(f"It also takes the options under {', '.join(links)}.")
        sections += lines
    for (title, rows), names in shared.items():
        if title and len(names) > 1:
            sections += [f"## {title}", f"For {', '.join(f'`{name}`' for name in names)}.", _table(rows)]
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "\n" + "\n\n".join(sections) + "\n"


def _tables(parser: argparse.ArgumentParser) -> dict[str, str]:
    """The rows under each heading. Arguments with no heading of their own come under the empty one."""
    tables: dict[str, list[str]] = {}
    for group in parser._action_groups:
        title = "" if group in (parser._positionals, parser._optionals) else str(group.title)
        for action in group._group_actions:
            if action.dest != "help" and action.help != argparse.SUPPRESS:
                cells = (f"`{_spelling(action)}`", (action.help or "") % vars(action))
                row = " | ".join(cell.replace("|", r"\|") for cell in cells)
                tables.setdefault(title[:1].upper() + title[1:], []).append(f"| {row} |")
    return {title: "\n".join(rows) for title, rows in tables.items()}


def _spelling(action: argparse.Action) -> str:
    value = action.metavar or ("|".join(map(str, action.choices)) if action.choices else action.dest.upper())
    value = " ".join(value) if isinstance(value, tuple) else value
    return " ".join([", ".join(action.option_strings), "" if action.nargs == 0 else str(value)]).strip()


def _table(rows: str) -> str:
    return f"| argument | meaning |\n|---|---|\n{rows}"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
