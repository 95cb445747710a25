"""The manual's examples run, its commands parse, and its references match the code."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest

import misspa_dask
from misspa_dask._cli.main import build_parser, main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN = ["api.md", "commands.md", "tutorial.md", "trust.md"]
BLOCK = re.compile(r"^(<!-- not run.*?-->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def commands(script):
    """The arguments of each `misspa` line, up to any pipe or redirection."""
    for line in script.replace("\\\n", " ").splitlines():
        if line.removeprefix("$ ").startswith("misspa "):
            words = shlex.split(line.removeprefix("$ "), comments=True)[1:]
            yield words[: next((i for i, word in enumerate(words) if word in ("|", ">", "&&")), None)]


@pytest.mark.parametrize("page", RUN)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, ran = {"__name__": "__main__"}, 0
    for skipped, language, code in BLOCK.findall((ROOT / "docs" / page).read_text(encoding="utf-8")):
        if skipped or language not in ("python", "sh"):
            continue
        ran += 1
        if language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            assert all(line.startswith(("misspa ", " ", "#")) for line in code.splitlines() if line)
            for words in commands(code):
                assert main(words) == 0, words
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    for _, _, code in BLOCK.findall(text):
        for words in commands(code):
            assert "--help" in words or build_parser(words[:1]).parse_args(words).command
    for link in re.findall(r"\]\((?![a-z]+:)([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / link).exists(), link


def test_command_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs/update_commands.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["render"](), "run docs/update_commands.py"


def test_api_reference_names_all_that_is_public():
    prose = BLOCK.sub("", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", prose))))
    public = set(misspa_dask.__all__)
    for name in ("AutoImputer", "MissPA", "MissPALasso"):
        estimator = getattr(misspa_dask, name)
        public |= {*estimator().get_params(), *inspect.signature(estimator.fit).parameters} - {"self"}
        for cls in estimator.__mro__:
            if cls.__module__.startswith("misspa_dask"):
                public |= {member for member in vars(cls) if not re.match(r"_|set_\w+_request", member)}
    assert public - words == set()
