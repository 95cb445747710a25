"""The options of the estimators, of their `fit`, and of `impute` and `evaluate`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict

from misspa_dask._options import words
from misspa_dask._options.declaring import Option
from misspa_dask._options.headings import CONTROL, GENERAL, METHOD, MODEL
from misspa_dask._options.reading import Columns, Genotypes, LongTable, Path, Progress, Variables

ByFeature = float | Iterable[float] | Mapping[Any, float] | None
_FORMS = "It is one number, one a feature, or a mapping from features to numbers."


class Basics(Columns, total=False):
    """What the estimators share with `evaluate`."""

    random_state: Annotated[
        Any,
        Option(
            "Seeds the hidden cells and the draws, which are the same for any chunks and workers.",
            METHOD,
            default=0,
            flag="--seed",
            type=int,
            metavar="N",
        ),
    ]
    infinite: Annotated[
        Literal["error", "missing"],
        Option("Whether an infinite value is refused or is a gap.", CONTROL, default="error"),
    ]


class Control(Basics, total=False):
    """What every estimator takes, in memory and for files."""

    min_value: Annotated[
        ByFeature,
        Option(
            "The least fill, for all features or for single ones.",
            CONTROL,
            python=f"{_FORMS} Observed values are never changed. Without it, `AutoImputer` keeps each "
            "feature to its natural range: near its observed values, and not negative if they are not.",
            **words.NUMBER_BY_FEATURE,
        ),
    ]
    max_value: Annotated[
        ByFeature, Option("The greatest fill, likewise.", CONTROL, **words.NUMBER_BY_FEATURE)
    ]
    scale: Annotated[
        str | Mapping[Any, str | None] | None,
        Option(
            "Fit all features, or single ones, on the log, logit or linear scale, and undo it on output. "
            "Where none is given, the method auto chooses.",
            CONTROL,
            python="It takes logarithms of censored intensities and of plainly lognormal features, and a "
            "root of skewed ones where held-out cells show a gain.",
            type=words.feature_scale,
            action=words.ByFeature,
            metavar="[FEATURE=]NAME",
        ),
    ]
    mechanism: Annotated[
        Literal["auto", "random", "censored"],
        Option(
            "Whether gaps are random or low values. The method auto finds out by default, and the others "
            "take them as random.",
            CONTROL,
            default=...,
            python='"censored" estimates a detection curve, under which low values are the likeliest gaps. '
            '"auto" weighs the signs of that: in all features together, and in each one that may have a hard '
            "limit of its own. A limit that it only suspects is named in a warning.",
        ),
    ]
    lower_limit: Annotated[
        ByFeature,
        Option(
            "A known limit of detection, below which the gaps lie, for all features or for single ones.",
            CONTROL,
            python=f"{_FORMS} It holds whatever the mechanism.",
            **words.NUMBER_BY_FEATURE,
        ),
    ]
    upper_limit: Annotated[
        ByFeature,
        Option("A known limit above which the gaps lie, likewise.", CONTROL, **words.NUMBER_BY_FEATURE),
    ]
    fill_empty: Annotated[
        float | None,
        Option("The value for a feature that is never observed, which otherwise stays missing.", CONTROL),
    ]
    max_feature_missing: Annotated[
        float | None,
        Option("Leave a feature with a larger share of gaps as it is.", CONTROL, metavar="SHARE"),
    ]
    max_sample_missing: Annotated[
        float | None, Option("Leave a sample with a larger share of gaps as it is.", CONTROL, metavar="SHARE")
    ]


class InMemory(Control, total=False):
    """What every estimator takes."""

    add_indicator: Annotated[
        bool, Option("Append a column of indicators for each feature that had gaps at `fit`.", default=False)
    ]
    as_frame: Annotated[
        bool,
        Option(
            "Give tables for an Arrow or Polars table even if it holds only numbers, which otherwise gives "
            "NumPy arrays.",
            default=False,
        ),
    ]


class Cycles(TypedDict, total=False):
    """What MissPA and MissPALasso share."""

    schedule: Annotated[
        Literal["waves", "patterns"],
        Option(
            "For misspa and lasso: update T once a wave of rows, or once a pattern as the paper does.",
            METHOD,
            default="waves",
            python="The latter runs in one task.",
        ),
    ]
    n_waves: Annotated[
        int | None,
        Option(
            "For misspa and lasso: the waves in a cycle; 1 is standard EM.",
            METHOD,
            python="By default 4, or 1 where there are few rows.",
            flag="--waves",
        ),
    ]
    assume_centered: Annotated[
        bool,
        Option("For misspa and lasso: take the mean to be zero, as the paper does.", METHOD, default=False),
    ]
    max_iter: Annotated[int, Option("For misspa and lasso: the most cycles.", METHOD, default=...)]
    tol: Annotated[float, Option("For misspa and lasso: the change at which to stop.", METHOD, default=...)]


Ridge = Annotated[
    float, Option("For misspa: added to the standardised variances in each M-step.", METHOD, default=0.0)
]
Penalty = Annotated[
    float | Sequence[float] | None,
    Option(
        "For lasso: the penalty. Several, or by default a grid, are searched on held-out cells.",
        METHOD,
        action="append",
        type=float,
        metavar="X",
    ),
]


class OfMissPA(Cycles, total=False):
    m_step: Annotated[
        Literal[1, 2] | None,
        Option(
            "For misspa by patterns: the paper's M-Step (the default) or its M-Step2.",
            METHOD,
            python="1 leaves the pattern's own share out of T. Waves hold many patterns, and take 2.",
        ),
    ]


class OfLasso(Cycles, total=False):
    max_predictors: Annotated[
        int | str | None,
        Option(
            "For lasso: regress each feature on this many of those most correlated with it; or auto, or all.",
            METHOD,
            default="auto",
            python="In Python all is None, the paper's dense algorithm, which needs p x p matrices. "
            '"auto" is None up to 500 features; beyond that it is 100 on wide data and 500 on tall data.',
            type=words.predictors,
            metavar="K",
        ),
    ]


class AutoOptions(InMemory, Genotypes, total=False):
    pass


class MissPAOptions(OfMissPA, InMemory, total=False):
    pass


class LassoOptions(OfLasso, InMemory, total=False):
    pass


class AnyMethod(Control, Genotypes, OfMissPA, OfLasso, total=False):
    """The arguments of all three estimators, for the functions that take a `method`."""

    ridge: Ridge
    penalty: Penalty


class Together(TypedDict, total=False):
    """Which rows belong together. A saved model remembers the names."""

    subjects: Annotated[
        str | Iterable[Any] | None,
        Option(
            "The column or annotation that says whose each row is: a patient's, a school's, a sensor's. "
            "A gap is then also predicted from its subject's other rows.",
            GENERAL,
            python="It may also name an index level or a coordinate, or be one label a sample.",
            metavar="NAME",
        ),
    ]
    time: Annotated[
        str | Iterable[Any] | None,
        Option(
            "The column or annotation with each row's time, as a number or a date. Rows that are near "
            "in time then count for more. Without subjects, all rows are one series.",
            GENERAL,
            python="It may also name an index level or a coordinate, or be one time a sample.",
            metavar="NAME",
        ),
    ]


class Splitting(Together, total=False):
    """What `fit` shares with `impute_file`."""

    groups: Annotated[
        str | Iterable[Any] | None,
        Option(
            "Fit each group of samples on its own, by this column or annotation.",
            MODEL,
            python="It may also name an index level or a coordinate, or be one label a sample. The groups' "
            "estimators are in `estimators_`.",
            metavar="NAME",
        ),
    ]
    panels: Annotated[
        str | Iterable[Any] | None,
        Option(
            "Predict a feature only from those with the same such annotation, such as its chromosome.",
            MODEL,
            python="It may also be one label a feature.",
            metavar="NAME",
        ),
    ]


class FitOptions(Splitting, Variables, total=False):
    checkpoint: Annotated[
        Path | None, Option("A folder in which finished steps are kept. It is removed when the fit ends.")
    ]
    resume: Annotated[
        bool,
        Option("Go on from `checkpoint`, which must come from the same data and settings.", default=False),
    ]


class ImputeOptions(InMemory, FitOptions, LongTable, AnyMethod, total=False):
    pass


class Comparison(Basics, Progress, total=False):
    """What `evaluate` shares with `evaluate_file`."""

    hide: Annotated[
        float,
        Option(
            "The share of the observed cells to hide; by pattern, of the samples to hide them in.",
            GENERAL,
            default=0.1,
            metavar="SHARE",
        ),
    ]
    hide_by: Annotated[
        Literal["cell", "pattern", "intensity"],
        Option(
            "Hide single cells, lend samples one another's patterns of gaps, or hide mostly low values.",
            GENERAL,
            default="cell",
            python="Patterns show how well gaps that come in blocks are filled. Intensity hides by one "
            "detection curve, for features that share their units.",
        ),
    ]
    scale: Annotated[
        Literal["log", "logit"] | None,
        Option(
            "Run and score every method on this scale.",
            GENERAL,
            python="To learn whether a scale helps, leave this out and compare two estimators that "
            "differ in theirs.",
        ),
    ]


class EvaluateOptions(Comparison, total=False):
    variable: Annotated[str | None, Option("The variable of a Dataset to take.")]
    layer: Annotated[str | None, Option("The layer of an AnnData to take.")]
