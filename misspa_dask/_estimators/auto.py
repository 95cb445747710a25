"""The default estimator: a blend of four regressions, tuned on held-out cells."""

from typing import Unpack

from misspa_dask._estimators import options, summary
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._models.method import Method
from misspa_dask._options.declaring import settled, with_keywords
from misspa_dask._options.estimators import AutoOptions


@with_keywords(mechanism="auto")
class AutoImputer(BaseImputer):
    """Fill gaps with a blend of regressions that tunes itself, for a matrix of any shape.

    The models are ridge MissPA (`dense`), the lasso (`sparse`), a ridge weighted by correlation
    (`weighted_ridge`) and ridge MissPA about each sample's neighbours (`neighbour_centred`). Their
    settings and non-negative weights are chosen, for each window of features, on observed cells of a
    bounded sample that are hidden as the real gaps lie. Those that earn a weight are then fitted to all.
    On tall data, boosted trees (`trees`) correct the features for which they show a gain.

    Attributes
    ----------
    choices_ : dict
        For each model that is run, its `weight` and its settings. With several windows these are the mean
        and the medians, and their ranges stand under names such as `weight_min` and `weight_max`.
    held_out_error_, mean_fill_error_ : float
        NRMSE on the held-out cells, of the blend and of each feature's mean.
    """

    def __init__(self, **options: Unpack[AutoOptions]) -> None:
        self.__dict__.update(settled(AutoImputer.__init__, options))

    def _method(self) -> Method:
        return Method("auto", options.seed(self.random_state), max_iter=100, tol=2e-3)

    @property
    def choices_(self) -> dict[str, dict[str, float]]:
        return summary.choices(self._fitted)
