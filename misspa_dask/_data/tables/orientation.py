"""Whether a table that was read with its samples in rows looks as if they are in columns."""

import re

import numpy as np

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.tables.families import are_alike
from misspa_dask._execution.source import Source

_FEATURE_HEADING = re.compile(
    r"(?i)gene(s?$|[\W_]|id|name|sym)|probe|protein|peptide|feature|metabolite|id_ref|m/?z$"
)
_FEATURE_NAME = re.compile(r"ENS[A-Z]*[GTP]\d|cg\d{8}|ILMN_\d|.*_at$|Y[A-P][LR]\d{3}[WC]|HMDB\d")
_SAMPLE_HEADING = re.compile(r"(?i)sample|patient|subject|date|time")
_SAMPLE_NAME = re.compile(r"(?i)(sample|gsm|srr|patient|qc|ctrl|control|rep)[\W_]?\d|TCGA-")
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b")
_JUDGED = 1000


def first_values(matrix: LabelledMatrix, rows: int = 300) -> np.ndarray:
    values = matrix.values
    return (
        values.read(slice(0, rows), slice(None)) if isinstance(values, Source) else np.asarray(values[:rows])
    )


def doubt_orientation(corner: str, matrix: LabelledMatrix) -> list[str]:
    if matrix.samples is None or matrix.features is None:
        return []

    def share(pattern: re.Pattern[str], labels: np.ndarray) -> float:
        return float(np.mean([bool(pattern.match(str(label))) for label in labels[:_JUDGED]]))

    rows, columns = matrix.values.shape
    # No assay has more than about a million features, and a study may well have more samples.
    is_long = max(500, 20 * columns) < rows < 10**6 and not _SAMPLE_HEADING.match(corner)
    reasons = {
        f"its rows are headed {corner!r}": _FEATURE_HEADING.match(corner),
        "its rows are named like genes or probes": share(_FEATURE_NAME, matrix.samples) > 0.5,
        "its columns are named like samples": share(_SAMPLE_NAME, matrix.features) > 0.2,
        "it has far more rows than columns": is_long
        and share(_DATE, matrix.samples) < 0.5
        and are_alike(first_values(matrix)),
    }
    return [
        f"The table may lie the other way, since {reason}. If so, give --samples-in columns."
        for reason, holds in reasons.items()
        if holds
    ][:1]
