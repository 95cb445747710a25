"""How the command ends."""

import os
import re
import shlex
import signal
import sys

import pytest

from misspa_dask._cli.main import COMMANDS, build_parser, main


def test_a_reader_that_has_gone_ends_it_quietly_even_without_sigpipe(files, monkeypatch, capsys):
    path = files.put("a,b\n1.5,2\n,3\n4,5.5\n")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.delattr(signal, "SIGPIPE")
        patch.setattr(sys, "stdout", pipe)
        assert main(["inspect", str(path), "--json"]) == 141
    assert "error" not in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_help_opens_with_examples_that_parse_and_names_every_flag(command, capsys):
    pages = []
    for flag in "--help", "--help-all":
        with pytest.raises(SystemExit, match="0"):
            main([command, flag])
        pages.append(capsys.readouterr().out)
    short, whole = pages
    examples = re.findall(r"(?m)^  misspa (.*)", short.partition("main arguments")[0])
    assert examples and all(build_parser([command]).parse_args(shlex.split(line)) for line in examples)
    assert len(re.findall(r"(?m)^  -", short)) <= 12
    assert set(re.findall(r"(?m)^  (--[\w-]+)", whole)) <= set(short.split())
