"""How messages quote the user's labels and name options."""

from collections.abc import Iterable
from typing import Any

from misspa_dask._options.declaring import declared
from misspa_dask._options.files import ImputeFileOptions

OPTIONS_BY_FLAG = {
    option.flag.removeprefix("--").replace("-", "_"): name
    for name, (_, option) in declared(ImputeFileOptions).items()
    if option.flag
}
"""The options whose flag has another name."""


def flag(option: str) -> str:
    word = next((word for word, name in OPTIONS_BY_FLAG.items() if name == option), option)
    return f"--{word.replace('_', '-')}"


def shown(text: str, limit: int = 60) -> str:
    return repr(text if len(text) <= limit else f"{text[:limit]}...")


def listed(labels: Iterable[Any], limit: int = 8) -> str:
    names = list(labels)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(shown(str(name)) for name in names[:limit]) + more
