"""Running the command, and then the flags that its messages print."""

import json
import re
import shlex

from misspa_dask._cli.main import main


def refusal(capsys, path, *flags):
    assert main(["inspect", str(path), *flags]) == 1
    return capsys.readouterr().err


def offered(message):
    """The flags at the end of each line, as a shell would split them."""
    return [
        shlex.split(found) for found in re.findall(r"(?m)(?:: |give )(--(?:samples-in|long) .*)$", message)
    ]


def counts(capsys, path, *flags):
    assert main(["inspect", str(path), "--json", *flags]) == 0
    facts = json.loads(capsys.readouterr().out)
    return facts["samples"], facts["features"], facts["missing"]
