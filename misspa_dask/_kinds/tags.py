"""Arrays with an entry for each feature, which cost next to nothing while all the entries agree."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from misspa_dask._records import record


def alike(value: Any, p: int) -> np.ndarray:
    """The same value, or column of values, for p features. It is read-only, and takes the memory of one."""
    return np.broadcast_to(value, (*np.shape(value)[:-1], p))


def _is_alike(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.strides[-1] == 0


def take(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return alike(array[..., :1], columns.size) if _is_alike(array) else array[..., columns]


class _Repeated(NamedTuple):
    value: np.ndarray
    p: int


class Compact:
    """A dataclass whose `alike` arrays stay small on their way to a worker."""

    def __reduce__(self) -> tuple[Any, ...]:
        parts = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        packed = [_Repeated(one[..., :1].copy(), one.shape[-1]) if _is_alike(one) else one for one in parts]
        return _unpacked, (type(self), *packed)


def _unpacked(cls: type, *parts: Any) -> Any:
    return cls(*(alike(*part) if isinstance(part, _Repeated) else part for part in parts))


@record("tags")
@dataclass(frozen=True)
class Tags(Compact):
    """One of a few texts for each feature, at a byte a feature."""

    texts: tuple[str, ...]
    codes: np.ndarray

    @classmethod
    def alike(cls, text: str, p: int) -> "Tags":
        return cls((text,), alike(np.uint8(0), p))

    def __getitem__(self, columns: np.ndarray) -> "Tags":
        return Tags(self.texts, take(self.codes, columns))

    @cached_property
    def groups(self) -> dict[str, np.ndarray]:
        """Each text that occurs, and which features have it."""
        return {text: mask for code, text in enumerate(self.texts) if (mask := self.codes == code).any()}

    def are(self, *texts: str) -> np.ndarray:
        return np.array([text in texts for text in self.texts])[self.codes]

    def where(self, chosen: np.ndarray, text: str) -> "Tags":
        """A copy in which the chosen features have this text."""
        if chosen.all():
            return Tags.alike(text, chosen.size)
        texts = self.texts if text in self.texts else (*self.texts, text)
        return Tags(texts, np.where(chosen, np.uint8(texts.index(text)), self.codes))
