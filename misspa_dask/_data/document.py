"""What the command reads and writes, whatever the format."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from misspa_dask._execution.source import Cells, Matrix


@dataclass(frozen=True)
class ReadOptions:
    variables: tuple[str, ...] = ()
    """Which variables, layers or sheets to take; none means the format's natural choice."""
    sample_dim: str | None = None
    samples_in: str | None = None
    """`rows` or `columns`; None leaves it to the format, and means rows for a plain table."""
    missing_values: tuple[str, ...] = ()
    """Further spellings of a gap, as the user typed them."""
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    header: int | None = None
    """The line of a table's header, from 1; 0 if it has none; None to find out."""
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    scratch: str | None = None
    """The folder for the working copy of a large table; None means the temporary folder."""
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class WriteOptions:
    overwrite: bool = False
    resume: bool = False
    """Go on with the unfinished output of the same job, where there is one."""
    job: str = ""
    """Identifies the input and options, so that only the same job's blocks are reused."""
    provenance: Mapping[str, Any] = field(default_factory=dict)
    """Version, method, settings and held-out error, for formats that have attributes."""
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class LabelledMatrix:
    name: str
    values: Matrix
    samples: np.ndarray | None = None
    features: np.ndarray | None = None
    sample_notes: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Annotations with one value a sample, such as a batch."""
    feature_notes: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Annotations with one value a feature, such as a chromosome."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """What a format keeps beside the matrix, such as the layout of the table that it came from."""


@dataclass(frozen=True)
class Filled:
    """The results for one matrix: samples by features, and lazy where its values were."""

    values: Cells
    standard_error: Cells | None = None
    mask: Cells | None = None
    draws: Cells | None = None
    """Draws by samples by features."""


class Document(ABC):
    """An opened input: the matrices to fill, and all else that must come back unchanged."""

    matrices: Sequence[LabelledMatrix]
    remarks: Sequence[str]
    """How the input was read, in sentences for the user."""
    format: str | None = None
    """The kind of file or store, which `open_document` records."""
    scratch: str | None = None
    """As in `ReadOptions`, for results on their way into a single file."""

    @abstractmethod
    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        """Write the document in its own format, with one result in place of each matrix."""

    def close(self) -> None:  # noqa: B027
        """Release files and scratch stores."""
