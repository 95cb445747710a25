"""The options of the functions on files, each of which is also a subcommand."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypedDict

from misspa_dask._options.cluster import Placing
from misspa_dask._options.declaring import Option
from misspa_dask._options.estimators import AnyMethod, Comparison, Splitting, Together
from misspa_dask._options.headings import GENERAL, MODEL, OUTPUTS
from misspa_dask._options.reading import Path, Progress, Reading
from misspa_dask._options.words import NUMBER_BY_FEATURE, count


class Overwriting(TypedDict, total=False):
    overwrite: Annotated[
        bool, Option("Replace existing outputs, once the new ones are whole.", GENERAL, default=False)
    ]


class Running(Overwriting, total=False):
    """What `impute_file` and `apply_file` do and write."""

    resume: Annotated[
        bool, Option("Go on from the checkpoint of the same job, if there is one.", GENERAL, default=False)
    ]
    no_checkpoint: Annotated[
        bool, Option("Keep nothing from which a stopped job could go on.", GENERAL, default=False)
    ]
    dry_run: Annotated[bool, Option("Give the plan and stop.", GENERAL, default=False)]
    standard_error: Annotated[
        bool, Option("Write the standard error of each cell; 0 where observed.", OUTPUTS, default=False)
    ]
    interval: Annotated[
        float | None,
        Option(
            "Write the lower and the upper end of each cell's interval, at a confidence such as 0.9.",
            OUTPUTS,
            type=float,
            metavar="CONFIDENCE",
        ),
    ]
    mask: Annotated[bool, Option("Write which cells were filled.", OUTPUTS, default=False)]
    draws: Annotated[
        int,
        Option(
            "Write this many random completions, for multiple imputation.",
            OUTPUTS,
            default=0,
            type=count,
            metavar="M",
        ),
    ]
    shift: Annotated[
        Mapping[Any, float] | None,
        Option(
            "Add this amount to a feature's draws, for a sensitivity analysis.",
            OUTPUTS,
            **{**NUMBER_BY_FEATURE, "metavar": "FEATURE=X"},
        ),
    ]
    stacked: Annotated[
        Path | None,
        Option(
            "Write the draws to this one table instead, beneath the original and numbered by .imp and .id, "
            "for R's as.mids.",
            OUTPUTS,
            metavar="FILE.csv",
        ),
    ]


class InspectOptions(Reading, AnyMethod, Placing, total=False):
    # The flags' own spellings, so that type checkers allow them.
    seed: int
    waves: int


class CodebookOptions(Overwriting, Splitting, Reading, AnyMethod, total=False):
    pass


class ImputeFileOptions(Running, Splitting, InspectOptions, total=False):
    save_model: Annotated[
        Path | None, Option("Keep the fitted model, to apply it to new samples.", MODEL, metavar="PATH")
    ]
    report: Annotated[
        Path | None, Option("Write a page on how far to trust the fills.", GENERAL, metavar="FILE.html")
    ]


class ApplyOptions(Together, Running, Reading, Placing, total=False):
    groups: Annotated[
        str | Iterable[Any] | None,
        Option(
            "The annotation with each sample's group; by default that of the fit.", GENERAL, metavar="NAME"
        ),
    ]


class EvaluateFileOptions(Reading, Comparison, Overwriting, Placing, total=False):
    by_feature: Annotated[
        Path | None, Option("Write each feature's error under each method.", GENERAL, metavar="FILE.csv")
    ]
    seed: int  # the flag's own spelling


class ConvertOptions(Overwriting, Reading, total=False):
    pass


class SimulateOptions(Overwriting, Progress, total=False):
    model: Annotated[Literal[1, 2, 3, 4], Option("The paper's model.", GENERAL, default=4)]
    samples: Annotated[int, Option("The rows.", GENERAL, default=1000, type=count)]
    features: Annotated[int, Option("The columns.", GENERAL, default=100, type=count, metavar="P")]
    missing: Annotated[float, Option("The share of gaps.", GENERAL, default=0.1, metavar="SHARE")]
    seed: Annotated[int, Option("The same seed gives the same matrix.", GENERAL, default=0)]
    dtype: Annotated[Literal["float32", "float64"], Option("The values' type.", GENERAL, default="float32")]
    truth: Annotated[Path | None, Option("Also write the matrix without gaps.", GENERAL, metavar="PATH")]
