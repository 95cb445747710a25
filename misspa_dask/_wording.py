"""How messages quote the user's labels."""

from collections.abc import Iterable
from typing import Any


def shown(text: str, limit: int = 60) -> str:
    return repr(text if len(text) <= limit else f"{text[:limit]}...")


def listed(labels: Iterable[Any], limit: int = 8) -> str:
    names = list(labels)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(shown(str(name)) for name in names[:limit]) + more
