"""The one interface between the user's data, in memory or on disk, and the estimators."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from misspa_dask._codebook.book import Codebook, split_marks
from misspa_dask._data.declared import Declared
from misspa_dask._data.formats.registry import ZARR, Format, extension, named_format
from misspa_dask._data.gaps import parse_markers
from misspa_dask._data.levels.choice import Categorical
from misspa_dask._detection.limits import Limits
from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.source import Cells, Matrix
from misspa_dask._kinds.description import Levels
from misspa_dask._statistics.visits import Visits
from misspa_dask._storage.output import WriteOptions

__all__ = ["Document", "Filled", "LabelledMatrix", "ReadOptions", "WriteOptions"]


@dataclass(frozen=True)
class ReadOptions:
    variables: tuple[str, ...] = ()
    """Which variables, layers or sheets to take; none means the format's natural choice."""
    sample_dim: Any = None
    """The name or the number of the samples' dimension."""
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
    layer: str | None = None
    """The layer of an AnnData to take."""
    long: tuple[str, ...] = ()
    """The columns of a long table that hold the sample, the feature and the value."""
    add_rows: bool = False
    """Whether a long table gains a row for each pair of sample and feature that has none."""
    read_limits: bool = False
    """Whether to use a table's rows of limits, and cells such as `<0.5`."""
    categorical: Categorical = field(default_factory=Categorical)
    codebook: Codebook = field(default_factory=Codebook)
    """Readers take roles, kinds and levels from it. Its marks stay values until the estimator masks them."""
    genotypes: bool | None = None
    """None takes only VCF Zarr, or a dataset like it, as genotypes."""
    genotype_fields: tuple[str, ...] = ()
    """The further fields to write for genotypes."""
    min_probability: float = 0
    """A call that is less likely than this is left missing."""

    # The rest is not for the user to set.
    annotations: Sequence[str] = ()
    """A table's columns that are no features, whatever their type."""
    fitted_dim: str | None = None
    """The samples' dimension at the fit, which stands in for the default where the input has it."""
    fitted_features: Sequence[str] = ()
    """The features of the fit. A table's column with no value at all does not show its type."""
    as_frame: bool = False
    """The estimator's: whether an Arrow or Polars table stays one although it holds only numbers."""
    progress: Listener = field(default=silent, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "categorical", replace(self.categorical, book=self.codebook))

    def for_table(self, samples_in: str) -> Self:
        """A codebook names features, which are a table's columns only if its samples are its rows."""
        return self if samples_in == "rows" else replace(self, codebook=self.codebook.for_cells())

    @property
    def is_marked(self) -> bool:
        """Whether integers may hold gaps."""
        return bool(self.markers or self.codebook.all_marks.texts)

    @classmethod
    def of(cls, **given: Any) -> Self:
        """The options as users give them: one value may stand for a list, and a number for its spelling."""
        given["missing_values"], by_column = split_marks(given.get("missing_values"))
        given["codebook"] = given.get("codebook", Codebook()).with_marks(by_column)
        for name, value in given.items():
            if isinstance(getattr(cls, name, None), tuple):
                values = () if value is None else [value] if np.ndim(value) == 0 else value
                given[name] = tuple(map(str, values))
        choice = given.get("categorical")
        if not isinstance(choice, Categorical):
            given["categorical"] = Categorical.of(choice)
        return cls(**given)

    @property
    def markers(self) -> tuple[float, ...]:
        """`missing_values` for input that holds only numbers."""
        return parse_markers(self.missing_values)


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
    limits: Limits | None = None
    """The detection limits that the input states."""
    levels: Mapping[int, Levels] | None = None
    """The features that hold level codes, by position; None if the reader did not look for any."""
    contigs: np.ndarray | None = None
    """Only where the values were read from genotype calls: the number of each feature's contig."""
    fills_empty_samples: bool = True
    """False where the reader leaves a sample with no value as it is, and says so itself."""
    visits: Visits | None = None
    """How its rows belong together, where `subjects` or `time` has said so."""
    declared: Mapping[str, Declared] = field(default_factory=dict)
    """By name, what the file says of its columns. The reader has made gaps of their missing codes."""

    def of_samples(self, rows: np.ndarray, values: Matrix) -> "LabelledMatrix":
        """The matrix of some samples. `rows` ascend, and `values` are theirs."""
        limits = self.limits
        if limits is not None:
            cells, kept = limits.cells, np.isin(limits.cells.rows, rows)
            places = np.searchsorted(rows, cells.rows[kept])
            cells = type(cells)(places, cells.columns[kept], cells.limits[kept], cells.above[kept])
            limits = replace(limits, cells=cells)
        # Without labels, messages name a sample by its place in the whole input.
        samples = rows if self.samples is None else self.samples[rows]
        visits = None if self.visits is None else self.visits.among(rows)
        return replace(self, values=values, samples=samples, sample_notes={}, limits=limits, visits=visits)

    def in_order(self, order: np.ndarray, values: Matrix) -> "LabelledMatrix":
        """The matrix whose feature j is the present feature `order[j]`. `values` are in that order."""
        limits, place = self.limits, np.argsort(order)
        if limits is not None:
            lower, upper = (None if side is None else side[order] for side in (limits.lower, limits.upper))
            cells = replace(limits.cells, columns=place[limits.cells.columns])
            limits = replace(limits, lower=lower, upper=upper, cells=cells)
        return replace(
            self,
            values=values,
            features=None if self.features is None else self.features[order],
            feature_notes={},
            contigs=None if self.contigs is None else self.contigs[order],
            limits=limits,
            levels=self.levels and {int(place[at]): levels for at, levels in self.levels.items()},
        )


@dataclass(frozen=True)
class Filled:
    """The results for one matrix: samples by features, and lazy where its values were."""

    values: Cells
    standard_error: Cells | None = None
    mask: Cells | None = None
    draws: Cells | None = None
    """Draws by samples by features."""
    probabilities: Cells | None = None
    """Levels or genotypes by samples by features."""
    lower: Cells | None = None
    upper: Cells | None = None
    """With `lower`, the ends of each cell's interval."""


BY_CELL = ("standard_error", "mask", "lower", "upper")
"""The further fields of `Filled` that have the shape of its values."""


class Document:
    """An opened input: the matrices to fill, and all else that must come back unchanged.

    Data in memory comes back through `restore`, and a file or store through `write`.
    """

    matrices: Sequence[LabelledMatrix]
    remarks: Sequence[str] = ()
    """How the input was read, in sentences for the log."""
    warnings: Sequence[str] = ()
    """What may have been read wrongly, or is left out."""
    variables: Sequence[str] = ()
    """The variables that were taken from a dataset."""
    sample_dim: str | None = None
    """The name of the samples' dimension, if it has one."""
    columns: Sequence[Hashable] | None = None
    """All of a table's columns, where they are features or stand among them."""
    passed_through: Sequence[str] = ()
    """The columns that come back as they are."""
    is_tabular = False
    """Whether it has two axes with the samples in rows, as scikit-learn assumes."""
    keeps_labels = True
    """Whether results carry the features' labels. If not, they must come in the order of the fit."""
    from_probabilities = False
    """Whether all its results but draws are made from `Filled.probabilities`, which `restore` then gets."""
    format: Format | None = None
    """The kind of file or store, which `open_document` records."""
    cleanup: ExitStack | None = None
    """The files and working copies that it keeps open."""
    takes_rows = False
    """Whether `write` can add rows, for a matrix that has more of them than the file."""
    scratch: str | None = None
    """As in `ReadOptions`, for results on their way into a single file."""
    only_in_own_format: Sequence[str] = ()
    """The parts, such as other groups, layers or sheets, that a conversion leaves out."""

    def examine(self) -> None:
        """Warn of what only a pass over the values shows. A fit asks for it, when its workers are there."""

    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        """Give one field of `Filled`, with an entry for each matrix, the form of the input.

        Input that has no form in memory gets the bare cells, in a list if it has several matrices.
        """
        return list(cells) if len(cells) > 1 else cells[0]

    def append(self, filled: Any, indicator: Cells, names: Sequence[str]) -> Any:
        """Add columns to what `restore` gave. Only called where `can_append` holds."""
        raise MisspaError("No column can be added to this input. Use filled_mask(X) instead.")

    @property
    def can_append(self) -> bool:
        return self.is_tabular and type(self).append is not Document.append

    def can_write(self, target: str) -> bool:
        """Whether the target's name asks for the document's own format. A store needs no ending."""
        form = named_format(target) or (None if extension(target) else ZARR)
        return form is not None and form == self.format

    def check_writable(self, target: str) -> None:
        """Refuse, before any work, what `write` could not write."""

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        """Write the document in its own format, with one result in place of each matrix."""
        raise MisspaError("This input has no file format of its own. End the output's name with one.")

    def close(self) -> None:
        if self.cleanup is not None:
            self.cleanup.close()

    def with_matrices(self, matrices: Sequence[LabelledMatrix]) -> Self:
        """A view of the same input, whose matrices are read another way. It needs no closing."""
        view = copy.copy(self)
        view.matrices = matrices
        return view
