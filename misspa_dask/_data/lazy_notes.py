"""Annotations that are converted only when asked for, since most never are."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any


class LazyNotes(Mapping[str, Any]):
    """Columns as their format has `stored` them. Each look-up converts one."""

    def __init__(self, stored: Mapping[str, Any], convert: Callable[[Any], Any]) -> None:
        self.stored, self._convert = stored, convert

    def __getitem__(self, name: str) -> Any:
        return self._convert(self.stored[name])

    def __contains__(self, name: object) -> bool:
        return name in self.stored

    def __iter__(self) -> Iterator[str]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)
