"""Warnings that point at the user's own line, and do not flood."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from misspa_dask._errors import MisspaError, MisspaWarning

_MOST_SHOWN = 20
_BETWEEN = ("misspa_dask", "sklearn", "contextlib")


def warn(message: str, category: type[Warning] = MisspaWarning) -> None:
    """The user's call lies at no fixed depth: `impute`, the accessor and pipelines all add frames."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Relay:
    """Passes on the errors and warnings of many groups or variables, saying which each is about."""

    def __init__(self) -> None:
        self._count = 0

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", MisspaWarning)
                yield
        except MisspaError as error:
            raise MisspaError(f"In {subject}: {error}") from error
        finally:
            for warning in caught:
                self._pass_on(warning, subject)

    def _pass_on(self, warning: warnings.WarningMessage, subject: str) -> None:
        if not issubclass(warning.category, MisspaWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            return
        self._count += 1
        if self._count <= _MOST_SHOWN:
            warn(f"In {subject}: {warning.message}", warning.category)
        elif self._count == _MOST_SHOWN + 1:
            warn("Further warnings are not shown. All are in the estimator's summary_, and in the report.")
