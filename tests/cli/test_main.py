"""How the command ends."""

import os
import signal
import sys

from misspa_dask._cli.main import main


def test_a_reader_that_has_gone_ends_it_quietly_even_without_sigpipe(files, monkeypatch, capsys):
    path = files.put("a,b\n1.5,2\n,3\n4,5.5\n")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.delattr(signal, "SIGPIPE")
        patch.setattr(sys, "stdout", pipe)
        assert main(["inspect", str(path), "--json"]) == 141
    assert "error" not in capsys.readouterr().err
