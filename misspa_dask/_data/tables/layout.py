"""Which part of a table is the matrix, and which parts name and annotate it."""

import difflib
import fnmatch
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from misspa_dask._codebook.book import FILL, KEEP, USE, clash
from misspa_dask._codebook.spelling import snippet
from misspa_dask._data.document import ReadOptions
from misspa_dask._data.tables.grid import TEXT, RowBlock
from misspa_dask._data.tables.hapmap import HapMapCalls
from misspa_dask._data.tables.headings import LIMIT
from misspa_dask._data.tables.numbers import matches
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed

PLAIN = "table"
_FEW_CHOSEN = 20
"""More columns than this have each other to go by."""
FIRST_IDENTIFIER = re.compile(
    r"(?i:(sample|patient|subject|participant|mouse|animal|specimen|individual|gene|probe|feature|protein|row)"
    r"s?[\W_]?(id|name|number|no|nr)?s?\.?|id|id_ref|name|idx|index|seqn|unnamed: 0|#|nr\.?)|No\.?"
)
"""Names that mark a first column as labels. Further right, `protein` may well be a measurement."""

_CHROMOSOME = re.compile(r"#?(chr|chrom|chromosome|contig)", re.IGNORECASE)
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|date|sort.?order|pubchem(.?cid)?|chemspider|chebi|entrez(.?gene)?))|.*[a-z]I[Dd]"
    r"|redcap_.*"
)
_POSITION = re.compile(r"pos|position|start|end|stop|length", re.IGNORECASE)
_PEAK = re.compile(r"m/?\.?z|rt|wavelength|ppm", re.IGNORECASE)


RowTest = Callable[[RowBlock, np.ndarray], np.ndarray]
"""Takes a block and the indices of some of its rows, and says of each whether it is of a sort."""


@dataclass
class TableLayout:
    form: str
    """The format's name for the user; `PLAIN` if it is none in particular."""
    names: list[str]
    """The heading of every column; empty where the header gives none."""
    header_line: int | None
    last_line: int
    """The last line before the rows of the matrix."""
    data: np.ndarray
    """Whether each column belongs to the matrix."""
    label: int | None
    """The column that names the rows."""
    samples_in: str
    guessed: np.ndarray | None = None
    """Whether each column's part was judged from its first cells, so that the rest may correct it."""
    choices: list[int] = field(default_factory=list)
    """The columns whose cells list several answers, as `1,3` does. They are text."""
    note_rows: list[tuple[str, list[str]]] = field(default_factory=list)
    """The rows that annotate the columns: a name, and a cell for every column."""
    kept_rows: list[tuple[str, RowTest]] = field(default_factory=list)
    """The sorts of row that are no part of the matrix: what each is called, and how it is known."""
    calls: HapMapCalls | None = None
    """What reads and writes the cells, where they are genotype calls and no numbers."""
    missing_values: tuple[str, ...] = ()
    """The format's own marks for a gap."""
    declared_rows: int | None = None
    end_marker: str | None = None
    """A pattern for the line that ends the table."""
    end_is_due: bool = True
    more_may_follow: bool = False
    corner: int | None = None
    """A further column in which rows of notes have their names."""
    is_inferred: bool = False
    """Whether the matrix is only what holds numbers, so that other things may hide in it."""
    has_quantities: bool = False
    """Whether --var chooses among families of columns."""
    summary_line: int | None = None
    """A last row that holds the sums or means of the others."""
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def title(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"


def identifiers(names: Sequence[str], first: int | None, samples_in: str) -> np.ndarray:
    """Which columns' names say that they identify or place the rows, even if they hold numbers.

    `first` is the table's first column, unless its values have fractions.
    """
    found = np.array([bool(_IDENTIFIER.fullmatch(name)) for name in names])
    if first is not None:
        found[first] |= bool(FIRST_IDENTIFIER.fullmatch(names[first]))
    leading = list(enumerate(names[:12]))
    is_genomic = any(_CHROMOSOME.fullmatch(name) for _, name in leading)
    for index, name in leading:
        is_place = _CHROMOSOME.fullmatch(name) or (is_genomic and _POSITION.fullmatch(name))
        found[index] |= bool(is_place or (samples_in == "columns" and index < 4 and _PEAK.fullmatch(name)))
    if samples_in == "columns":
        found |= matches(pa.array(names, TEXT), LIMIT)
    return found


def choose_columns(names: Sequence[str], data: np.ndarray, options: ReadOptions, where: str) -> np.ndarray:
    """Apply --columns, --exclude and the codebook's roles to the columns that the format would take."""
    book, chosen = options.codebook, matching(names, options.columns, where) if options.columns else data
    for name in (name for name in options.columns if book.own(name).get("role") == KEEP):
        raise clash(name, "the role keep", "--columns")
    if book:
        asked = np.array([book.asks_for(name) for name in names])
        chosen = chosen | ((asked | data) & book.have(names, "role", USE) if options.columns else asked)
    return chosen & ~left_alone(names, options, where)


def unused_predictors(
    names: Sequence[str], data: np.ndarray, chosen: np.ndarray, options: ReadOptions
) -> list[str]:
    """The warning where --columns has `chosen` a few of a cohort's `data`, and leaves out the most."""
    unused = [
        name
        for name, out in zip(names, data & ~chosen, strict=True)
        if out and name not in options.annotations
    ]
    is_deliberate = options.exclude or options.fitted_features or "role" in options.codebook.fields
    if not options.columns or is_deliberate or not chosen.sum() < min(len(unused), _FEW_CHOSEN):
        return []
    lines = {"*": {"role": USE}} | {names[at]: {"role": FILL} for at in np.flatnonzero(chosen).tolist()}
    return [
        f"--columns leaves out {listed(unused)}, which then predict nothing. To use them and not fill "
        f"them, save these lines and give them as --codebook, in place of --columns:\n{snippet(lines)}"
    ]


def left_alone(names: Sequence[str], options: ReadOptions, where: str) -> np.ndarray:
    """The columns that --exclude names or the codebook keeps, and those that the job needs as annotations."""
    annotations, kept = set(options.annotations), options.codebook.have(names, "role", KEEP)
    return (
        matching(names, options.exclude, where)
        | kept
        | np.array([name in annotations for name in names], bool)
    )


def matching(names: Sequence[str], patterns: Iterable[str], where: str) -> np.ndarray:
    found = np.zeros(len(names), bool)
    for pattern in patterns:
        hits = find(names, pattern)
        if not hits:
            near = difflib.get_close_matches(pattern, names[:10_000]) or names
            raise MisspaError(f"{where} has no column {pattern!r}. It has {listed(near)}.")
        found[hits] = True
    return found


def find(names: Sequence[str], pattern: str) -> list[int]:
    """Match a name, else a shell pattern, else a list with commas, else a range or a number from 1."""
    hits = [index for index, name in enumerate(names) if name == pattern]
    if not hits:
        match = re.compile(fnmatch.translate(pattern)).match
        hits = [index for index, name in enumerate(names) if match(name)]
    if not hits and "," in pattern:
        parts = [find(names, part.strip()) for part in pattern.split(",")]
        hits = [index for part in parts for index in part] if all(parts) else []
    if not hits and pattern.count(":") == 1:
        start, stop = (find(names, end) for end in pattern.split(":"))
        hits = list(range(start[0], stop[-1] + 1)) if start and stop else []
    if not hits and re.fullmatch(r"#[1-9]\d{0,9}", pattern) and int(pattern[1:]) <= len(names):
        hits = [int(pattern[1:]) - 1]
    return hits


def choosing_name(names: Sequence[str], column: int) -> str:
    """What stands for just this column on the command line."""
    name = names[column]
    return name if name.isprintable() and name and find(names, name) == [column] else f"#{column + 1}"


def refuse_options(options: ReadOptions, what: str, *names: str) -> None:
    """Refuse the options that a format would otherwise ignore in silence."""
    for name in names:
        if getattr(options, name) not in (None, ()):
            flag = "--var" if name == "variables" else f"--{name.replace('_', '-')}"
            hint = {"sample_dim": "Use --samples-in.", "variables": "Use --columns."}.get(
                name, "Leave it out."
            )
            raise MisspaError(f"{flag} does not apply to {what}. {hint}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def distinct(names: Iterable[str]) -> list[str]:
    """Number the repeats among names that must serve as keys."""
    taken: dict[str, int] = {}
    for name in names:
        candidate = name
        while candidate in taken:
            taken[name] += 1
            candidate = f"{name}_{taken[name]}"
        taken[candidate] = 1
    return list(taken)
