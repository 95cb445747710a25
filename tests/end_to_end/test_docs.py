"""The manual's examples run, its commands parse, and its references match the code."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import misspa_dask
from docs.running import BLOCK, commands, pictures, run
from misspa_dask._cli.main import build_parser

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
# The first page is run from an installed wheel, and the guide to Slurm with the other tests on Slurm.
GUIDES = [f"guides/{page.name}" for page in PAGES if page.parent.name == "guides" and page.stem != "slurm"]
RUN = [
    "api.md",
    "codebook.md",
    "commands.md",
    "mixed-tables.md",
    "subjects.md",
    "trust.md",
    "warnings.md",
    *GUIDES,
]


@pytest.mark.parametrize("page", RUN)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(ROOT / "docs" / page)
    assert all((tmp_path / picture).exists() for picture in pictures(ROOT / "docs" / page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    in_line = re.findall(r"`(misspa \w+ \w+\.\w+ [^`]+)`", text)
    for code in [*(code for _, _, code in BLOCK.findall(text)), *in_line]:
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


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {misspa_dask.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {misspa_dask.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
