"""Run a page's examples, for the tests and for its pictures.

    python docs/running.py docs/index.md docs/guides/*.md

runs each page in an empty folder, and copies the pictures that it shows to its side.
"""

import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
import matplotlib.pyplot as plt

from misspa_dask._cli.main import main

BLOCK = re.compile(r"^(<!-- not run.*?-->\n)?```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
STYLE = {"figure.figsize": (5.5, 3.4), "figure.constrained_layout.use": True}


def commands(script: str) -> Iterator[list[str]]:
    """The arguments of each `misspa` line, up to any pipe or redirection."""
    for line in script.replace("\\\n", " ").splitlines():
        if line.removeprefix("$ ").startswith("misspa "):
            words = shlex.split(line.removeprefix("$ "), comments=True)[1:]
            yield words[: next((i for i, word in enumerate(words) if word in ("|", ">", "&&")), None)]


def pictures(page: Path) -> list[str]:
    """The pictures that the page's own code draws."""
    return re.findall(r'savefig\("(.+?)"\)', page.read_text(encoding="utf-8"))


def run(page: Path, *batch_flags: str) -> None:
    """Run the blocks of Python and of commands in turn, in the working folder.

    `batch_flags` are added to each command that submits jobs.
    """
    matplotlib.use("agg")
    blocks = [
        (language, code)
        for skipped, language, code in BLOCK.findall(page.read_text(encoding="utf-8"))
        if language in ("python", "sh") and not skipped
    ]
    if not blocks:
        raise ValueError(f"{page} has no example to run.")
    names = {"__name__": "__main__"}
    for language, code in blocks:
        if language == "python":
            with matplotlib.rc_context(STYLE):
                exec(compile(code, page, "exec"), names)
            plt.close("all")
            continue
        if not all(line.startswith(("misspa ", " ", "#")) for line in code.splitlines() if line):
            raise ValueError(f"Only `misspa` commands can be run, so mark this block as not run:\n{code}")
        for words in commands(code):
            if main([*words, *batch_flags] if "--cluster" in words else words):
                raise RuntimeError(f"misspa {shlex.join(words)} failed.")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]]:
        with TemporaryDirectory() as folder, chdir(folder):
            run(path, "--interface", "lo")
            for picture in pictures(path):
                shutil.copy(picture, path.parent)
