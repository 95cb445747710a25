"""How the three programs differ: in their names, their numbers and their counts of time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from misspa_dask._data.formats.registry import named_format
from misspa_dask._errors import MisspaError
from misspa_dask._warning import warn
from misspa_dask._wording import listed

_MILLISECONDS = {"ms": 1, "s": 1000, "D": 86_400_000}
_MONTHS = {"month": 1, "quarter": 3, "half": 6}


@dataclass(frozen=True)
class Program:
    name: str
    origin: str
    times: Mapping[str, str]
    """By the pattern of a display format, the unit of the numbers. A `duration` is in seconds."""
    new_times: tuple[str, str, str]
    """The formats that a converted date, time and duration get."""
    illegal: str
    """What no name may contain."""
    reserved: str
    longest_name: int
    magnitudes: tuple[float, float] = (0, np.inf)
    """The least and the greatest size of a number other than zero."""

    def unit(self, display: str | None) -> str | None:
        return next((unit for form, unit in self.times.items() if re.fullmatch(form, display or "")), None)

    def as_times(self, numbers: np.ndarray, unit: str) -> pa.Array:
        """To the millisecond, since a double does not hold the microseconds since 1582."""
        is_gap = ~(np.abs(numbers) < 2**53 / _MILLISECONDS.get(unit, 1000))
        numbers = np.where(is_gap, 0, numbers)
        if unit in _MONTHS:
            times = np.datetime64(self.origin, "M") + numbers.astype(int) * _MONTHS[unit]
        elif unit == "week":  # Stata's year has 52, of which the last is longer
            years, weeks = np.divmod(numbers.astype(int), 52)
            times = (np.datetime64(self.origin, "Y") + years).astype("M8[D]") + 7 * weeks
        else:
            times = np.rint(numbers * _MILLISECONDS.get(unit, 1000)).astype("m8[ms]")
            if unit == "duration":
                return pa.array(times, mask=is_gap)
            times = np.datetime64(self.origin) + times
        return pa.array(times.astype("M8[ms]"), mask=is_gap)

    def from_times(self, times: np.ndarray) -> tuple[np.ndarray, str]:
        """The numbers for NumPy's times or durations, and the format that shows them."""
        date, time, display = self.new_times
        if times.dtype.kind == "M":
            display = date if ((times == times.astype("M8[D]")) | np.isnat(times)).all() else time
            times = times.astype("M8[us]") - np.datetime64(self.origin)
        return times / np.timedelta64(_MILLISECONDS.get(self.unit(display) or "", 1000), "ms"), display

    def legal_names(self, names: Sequence[str]) -> list[str]:
        """Names that are legal come first, so that it is a changed one that gives way in a clash."""
        taken, legal = set[str](), list(names)
        for index in sorted(range(len(names)), key=lambda index: self._legal(names[index]) != names[index]):
            candidates = (self._legal(names[index], number) for number in count(1))
            legal[index] = next(own for own in candidates if own.lower() not in taken)
            taken.add(legal[index].lower())
        if changed := [f"{old} as {new}" for old, new in zip(names, legal, strict=True) if old != new]:
            warn(f"Some names cannot be written for {self.name}, and are changed: {listed(changed)}.")
        return legal

    def _legal(self, name: str, number: int = 1) -> str:
        """A name that the program takes, with a `number` where the first is taken."""
        name, ending = re.sub(self.illegal, "_", name), f"_{number}" * (number > 1)
        if not (name[:1].isalpha() or name.startswith("_")) or re.fullmatch(self.reserved, name):
            name = "v" + name
        return name.encode()[: self.longest_name - len(ending)].decode(errors="ignore") + ending


SPSS = Program(
    "SPSS",
    "1582-10-14",
    {r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*": "s", r"[DM]?TIME[\d.]*": "duration"},
    ("DATE11", "DATETIME23.2", "TIME11.2"),
    r"[^\w.@#$]|\.$",
    r"_.*|(?i:all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)",
    64,
)
STATA = Program(
    "Stata",
    "1960-01-01",
    {r"%-?t?d.*": "D", r"%-?t[cC].*": "ms", r"%-?tw.*": "week"}
    | {rf"%-?t{unit[0]}.*": unit for unit in _MONTHS},
    ("%td", "%tc", "%tcHH:MM:SS"),
    r"\W",
    r"_(all|b|coef|cons|n|N|pi|pred|rc|skip)|byte|double|float|if|in|int|long|str(L|\d.*)|using|with",
    32,
    (0, 8.98e307),
)
SAS = Program(
    "SAS",
    "1960-01-01",
    {
        r"(?i)(DATETIME|DATEAMPM|MDYAMPM|NLDATM\w*|DT[A-Z]{4,}|([EB]|IS)8601D[TNZX])[\d.]*": "s",
        r"(?i)(TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|([EB]|IS)8601T[MZX])[\d.]*": "duration",
        r"(?i)(DATE|NLDATE\w*|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|"
        r"YEAR|QTRR?|MONTH|(WEEK|JUL)?DAY|(MON|DOW)NAME|W(EEK|ORD)DAT[EX]|([EB]|IS)8601DA)[\d.]*": "D",
    },
    ("DATE9.", "DATETIME20.", "TIME8."),
    r"(?a)\W",
    r"(?i:_(N|ERROR|NUMERIC|CHARACTER|ALL)_)",
    32,
    (5.4e-79, 7.2e75),
)


def program_of(path: str) -> Program:
    form = named_format(path)
    assert form is not None
    return {"spss": SPSS, "stata": STATA, "xport": SAS, "sas7bdat": SAS}[form.name]


def library() -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise MisspaError(
            "The files of SPSS, Stata and SAS need the package pyreadstat. Install the extra `readstat`, "
            "as in pip install 'misspa-dask[readstat]'."
        ) from None
    return pyreadstat
