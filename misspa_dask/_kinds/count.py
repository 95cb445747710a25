"""A count, or any whole number. It is modelled and filled as a number is, and its draws are whole."""

import numpy as np

from misspa_dask._kinds.censored import Censored
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.features import Controls
from misspa_dask._kinds.kind import Gaps
from misspa_dask._kinds.scales import LINEAR
from misspa_dask._statistics.survey import Survey


class Count(Censored):
    name = "count"

    def claim(self, description: Description, survey: Survey, controls: Controls) -> Description:
        description = description.where(
            survey.whole & controls.guesses_kinds, "its values are whole", kind=self.name
        )
        counts = description.kind.are(self.name) & ~(survey.minimum < 0) & description.scale.are(LINEAR)
        return description.where(
            counts & (description.max_value >= 0), "a count is never negative", min_value=0.0
        )

    def draw(self, gaps: Gaps, seed: tuple[int, ...]) -> np.ndarray:
        """Rounded to a number within the bounds, where there is one, and beyond any limit."""
        values, description = super().draw(gaps, seed), gaps.belief.features.description
        lower = np.ceil(description.min_value)[gaps.columns]
        upper = np.floor(description.max_value)[gaps.columns]
        whole = np.clip(np.round(values), lower, upper)
        moved = self._possible(gaps, whole)
        whole = np.where(moved < whole, np.floor(moved), np.ceil(moved)) + 0.0
        return np.where(lower <= upper, whole, values)
