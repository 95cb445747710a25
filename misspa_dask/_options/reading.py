"""The options that say how an input is read. `ReadOptions` holds them once they are checked."""

import math
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict

from misspa_dask._options import words
from misspa_dask._options.declaring import Option
from misspa_dask._options.headings import READING

Path = str | os.PathLike[str]
Names = str | Sequence[str]


class Progress(TypedDict, total=False):
    progress: Annotated[
        Callable[[str, int, int], None] | None,
        Option("Called with a phase's name, its finished steps and all its steps."),
    ]


class Cells(TypedDict, total=False):
    """What is needed to find the samples and their gaps."""

    sample_dim: Annotated[
        Hashable | None,
        Option(
            "The named dimension along which the samples lie.",
            READING,
            python="In memory it may also be an axis. By default the samples are the rows.",
            metavar="DIM",
        ),
    ]
    missing_values: Annotated[
        float | str | Iterable[float | str] | None,
        Option(
            "A further mark for a gap, such as 0, -999 or, in a file, '<LOD'. COLUMN=VALUE gives one "
            "for a single column.",
            READING,
            default=math.nan,
            flag="--missing-value",
            action="append",
            metavar="VALUE",
        ),
    ]


class Columns(Cells, total=False):
    """What every estimator and every reader takes."""

    categorical: Annotated[
        bool | Iterable[Hashable],
        Option(
            "Also fill and use the text, Boolean and two-valued columns; or else those named, which may "
            "include numeric codes. Given both ways, the flag takes all of these.",
            READING,
            default=False,
            python="Columns without names are given by position. Their gaps get valid levels.",
            nargs="*",
            action=words.AllOrNames,
            metavar="NAME",
        ),
    ]
    codebook: Annotated[
        Any,
        Option(
            "A CSV or xlsx file that says what to do with each column, or with some: its role, kind, levels, "
            "scale, marks for a gap, bounds, limits, condition and formula. `misspa codebook` writes one.",
            READING,
            python='It may also be such a DataFrame, or a mapping: ``{"sleep": {"missing": [-1]}}``.',
            metavar="FILE",
        ),
    ]


class Genotypes(TypedDict, total=False):
    genotypes: Annotated[
        bool | None,
        Option(
            "The values are genotypes, such as a matrix of 0, 1 and 2 in the order of the genome.",
            READING,
            python="They are filled by copying the haplotypes of other samples. By default only a dataset "
            "in sgkit's layout, with `call_genotype` and no numbers to fill, is taken so.",
        ),
    ]
    genotype_fields: Annotated[
        Sequence[str],
        Option(
            "Add dosages (DS), probabilities (GP) or each variant's estimated r² (R2) to a dataset of calls.",
            READING,
            default=(),
            type=words.commas,
            metavar="DS,GP,R2",
        ),
    ]
    min_probability: Annotated[
        float, Option("Leave a genotype missing if it is less likely.", READING, default=0, metavar="P")
    ]


class Variables(TypedDict, total=False):
    variables: Annotated[
        Names | None,
        Option(
            "The variable to take; of a file, also a layer, a sheet or an export's quantity.",
            READING,
            python="Several get an estimator each, in `estimators_`.",
            flag="--var",
            action="append",
            metavar="NAME",
        ),
    ]
    layer: Annotated[str | None, Option("The layer of an AnnData to take, in place of `X`.")]


class LongTable(TypedDict, total=False):
    long: Annotated[
        Sequence[Any] | None,
        Option(
            "Read a long table: the columns that name the sample and the feature (each may be a list), and "
            "that of the values.",
            READING,
            python="It is pivoted, filled and returned long.",
            nargs=3,
            metavar=("SAMPLE", "FEATURE", "VALUE"),
        ),
    ]
    add_rows: Annotated[
        bool,
        Option("Give a long table a row for each sample and feature that has none.", READING, default=False),
    ]


class Reading(Variables, Columns, LongTable, Genotypes, Progress, total=False):
    """What every function that reads a file takes."""

    samples_in: Annotated[
        Literal["rows", "columns"] | None,
        Option(
            "Where the samples of a table or array lie: in rows, unless its format says otherwise.", READING
        ),
    ]
    columns: Annotated[
        Names | None,
        Option(
            "Fill only these columns: a name, a pattern ('LFQ*'), a list (a,b), a range (M1:M9) or a "
            "position ('#3').",
            READING,
            action="append",
            metavar="NAMES",
        ),
    ]
    exclude: Annotated[
        Names | None,
        Option(
            "Keep these columns as they are, and out of the model: a name, a pattern, a list or a range.",
            READING,
            action="append",
            metavar="NAMES",
        ),
    ]
    read_limits: Annotated[
        bool,
        Option(
            "Use a table's rows of limits, and read cells such as <0.5 or >ULOQ as gaps beyond a limit.",
            READING,
            default=False,
        ),
    ]
    header: Annotated[
        int | str | None,
        Option("The line of a table's header, or 'none'. By default it is found.", READING, metavar="LINE"),
    ]
    separator: Annotated[
        str | None, Option("A character, or tab, comma, semicolon or space. By default it is found.", READING)
    ]
    decimal: Annotated[
        str | None,
        Option("The decimal mark, point or comma. By default it is found.", READING, metavar="MARK"),
    ]
    encoding: Annotated[
        str | None, Option("The encoding of a text file, such as cp1252. By default it is found.", READING)
    ]
    scratch: Annotated[
        Path | None,
        Option(
            "A folder, shared by all workers, for the working copy of a large table. By default it is the "
            "output's folder, or else the temporary one.",
            READING,
            metavar="DIR",
        ),
    ]
    storage_options: Annotated[
        Mapping[str, Any] | None,
        Option(
            "Options of fsspec for URLs, such as anon=true. The flag may be repeated, and its value be JSON.",
            READING,
            flag="--storage-option",
            action=words.StorageOption,
            metavar="KEY=VALUE",
        ),
    ]
    # The flags' own spellings, so that type checkers allow them.
    var: Names
    missing_value: float | str | Iterable[float | str]
    storage_option: Mapping[str, Any]
