"""The default estimator: a blend of four regressions, tuned on held-out cells."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from misspa_dask._estimators import options, summary
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._models.method import Method


class AutoImputer(BaseImputer):
    """Fill gaps with a blend of regressions that tunes itself, for a matrix of any shape.

    The models are ridge MissPA (`dense`), the lasso (`sparse`), a ridge weighted by correlation
    (`weighted_ridge`) and ridge MissPA about each sample's neighbours (`neighbour_centred`). Their
    settings and non-negative weights are chosen, for each window of features, on observed cells of a
    bounded sample that are hidden as the real gaps lie. Those that earn a weight are then fitted to all.
    On tall data, boosted trees (`trees`) correct the features for which they show a gain.

    Parameters
    ----------
    random_state : int, default 0
        Seeds the held-out cells and the draws.
    min_value, max_value : number, one a feature, or a mapping from features to numbers
        Limits for the filled values. Observed values are never changed. Without them, each feature
        keeps to its natural range: near its observed values, and not negative if they are not.
    scale : {None, "log", "logit", "linear"}, or a mapping from features to those
        Fit on this scale, and undo it on output. Where none is given, `AutoImputer` takes logarithms of
        censored intensities and of plainly lognormal features, and a root of skewed ones where held-out
        cells show a gain; "linear" forbids that.
    infinite : {"error", "missing"}
        Whether an infinite value is refused or is a gap.
    fill_empty : float, optional
        The value for a feature that is never observed, which otherwise stays missing.
    max_feature_missing, max_sample_missing : float, optional
        A feature or sample with a larger share of gaps is left as it is, and reported.
    missing_values : number or list of numbers
        Values that mark a gap, besides NaN.
    add_indicator : bool
        Append a column of indicators for each feature that had gaps at `fit`.
    sample_dim : name or axis, optional
        The dimension along which the samples lie. By default they are the rows.
    categorical : bool or list of names
        True also models text, categorical and Boolean columns, and numeric ones with two values: they
        predict the others, and their gaps get valid levels. A list chooses the columns, by position
        where they have no names, and may include numeric codes.
    genotypes : bool, optional
        Fill genotypes, by copying the haplotypes of other samples: the `call_genotype` of a Dataset in
        sgkit's layout, or a matrix of 0, 1 and 2 with its variants in the order of the genome. By default
        only a dataset of calls with no numbers to fill is taken so.
    genotype_fields : list of {"DS", "GP", "R2"}
        Add dosages, genotype probabilities, or each variant's estimated r² to a dataset of calls.
    min_probability : float
        A genotype that is less likely than this is left missing.
    mechanism : {"auto", "random", "censored"}
        Why values are missing. "censored" estimates a detection curve, under which low values are the
        likeliest gaps. "auto" weighs the signs of that: in all features together, and in each one
        that may have a hard limit of its own. A limit that it only suspects is named in a warning.
    lower_limit, upper_limit : number, one a feature, or a mapping from features to numbers
        Known limits of detection. Each gap of such a feature lies beyond one, whatever the mechanism.

    Attributes
    ----------
    choices_ : dict
        For each model that is run, its `weight` and its settings. With several windows these are the mean
        and the medians, and their ranges stand under names such as `weight_min` and `weight_max`.
    held_out_error_, mean_fill_error_ : float
        NRMSE on the held-out cells, of the blend and of each feature's mean.
    """

    def __init__(
        self,
        *,
        random_state: Any = 0,
        min_value: Any = None,
        max_value: Any = None,
        scale: Any = None,
        infinite: str = "error",
        fill_empty: float | None = None,
        max_feature_missing: float | None = None,
        max_sample_missing: float | None = None,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        sample_dim: Hashable | None = None,
        categorical: Any = False,
        genotypes: bool | None = None,
        genotype_fields: Sequence[str] = (),
        min_probability: float = 0,
        mechanism: str = "auto",
        lower_limit: Any = None,
        upper_limit: Any = None,
    ) -> None:
        self._keep(locals())

    def _method(self) -> Method:
        return Method("auto", options.seed(self.random_state), max_iter=100, tol=2e-3)

    @property
    def choices_(self) -> dict[str, dict[str, float]]:
        return summary.choices(self._fitted)
