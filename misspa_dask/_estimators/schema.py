"""What a fitted estimator remembers of its input, in order to read new input the same way."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from misspa_dask._codebook.book import Codebook
from misspa_dask._codebook.evidence import Evidence
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.labels import as_text, feature_order
from misspa_dask._kinds.description import Levels
from misspa_dask._records import record
from misspa_dask._wording import listed


@record("schema")
@dataclass
class Schema:
    n_features: int
    features: list[str] | None = None
    named: bool = False
    """Whether the labels were all strings, which is when scikit-learn counts them as names."""
    columns: list[str] | None = None
    """All the columns of a table in which some pass through."""
    passed_through: list[str] = field(default_factory=list)
    with_gaps: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """The features that had gaps."""
    variables: list[str] = field(default_factory=list)
    layer: str | None = None
    sample_dim: str | None = None
    """The name of the samples' dimension, where it had one."""
    groups: str | None = None
    """The name of the annotation that gave the groups."""
    keys: dict[str, str | None] = field(default_factory=dict)
    """Which of `subjects` and `time` were given, each with the name of its annotation if it had one."""
    subjects: int = 0
    """How many there were."""
    dated: bool | None = None
    """Whether the times were dates."""
    split: str | None = None
    """`group` or `variable`, where each has an estimator of its own."""
    levels: dict[str, Levels] = field(default_factory=dict)
    """The categorical features, in order, by their labels or else their positions."""
    doubts: dict[str, str] = field(default_factory=dict)
    """What was noticed in each of some columns, for the codebook's `why`."""
    warnings: list[str] = field(default_factory=list)
    """Those about the input as a whole, and not about one group's fit."""
    codebook: dict[str, dict[str, Any]] = field(default_factory=dict)
    evidence: Evidence | None = None
    """What the rows of the fit showed of the codebook's rules."""

    @cached_property
    def book(self) -> Codebook:
        return Codebook(self.codebook)

    def order_of(self, matrix: LabelledMatrix, estimator: str) -> np.ndarray | None:
        """The columns of a new matrix in the order of the fit, or None if they are in that order."""
        given, width = as_text(matrix.features), matrix.values.shape[1]
        if (given is None or self.features is None) and width != self.n_features:
            raise MisspaError(
                f"X has {width} features, but {estimator} is expecting {self.n_features} features as input. "
                "Give the features of the fit, with the samples along the same axis."
            )
        return feature_order(self.features, given)

    def names_in(self, input_features: object = None) -> list[str]:
        """The names of the input's columns, by the rules of `get_feature_names_out`."""
        known = self.columns or self.features
        count = len(known) if known else self.n_features
        if input_features is None:
            return known if known and self.named else [f"x{position}" for position in range(count)]
        names = [str(name) for name in np.asarray(input_features, dtype=object)]
        if self.named and names != known:
            raise MisspaError(f"input_features is not equal to feature_names_in_: {listed(known or ())}.")
        if len(names) != count:
            raise MisspaError(
                f"input_features should have length equal to number of features ({count}), got {len(names)}."
            )
        return names

    def indicator_names(self, input_features: object = None) -> list[str]:
        names = self.names_in(input_features)
        if self.columns:
            others = set(self.passed_through)
            names = [name for name, column in zip(names, self.columns, strict=True) if column not in others]
        return [f"missingindicator_{names[position]}" for position in self.with_gaps]
