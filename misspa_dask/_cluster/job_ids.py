"""Finding a new job's ID in what a batch system's submit command prints.

Sites wrap these commands, and print banners and quotas around the answer. A wrong number would later
cancel some other job, so an ID counts only in its system's own form, and a doubtful one is not guessed.
"""

import re
from typing import NamedTuple

_ANSWERS = {
    "slurm": r"Submitted batch job (?P<number>\d+)(?: on cluster (?P<cluster>\S+))?(?:\s.*)?",
    # The longer form is that of NEC's NQS, which takes PBS scripts.
    "pbs": r"(?P<nqs>Request )?(?P<number>\d+)(?P<server>\.[A-Za-z][\w.@-]*)(?(nqs) submitted.*)",
    "sge": r"Your job (?P<number>\d+) \(.*\) has been submitted\.?",
    "lsf": r"Job <(?P<number>\d+)> is .*",
}
_TERSE = r"(?P<number>\d+)(?:;(?P<cluster>\S+)|(?P<server>(?:\.\d+){4}))?"
"""What `--parsable`, `-terse` and some wrappers print. It is believed only on the last line."""


class JobId(NamedTuple):
    number: str
    server: str = ""
    """What follows the number in a PBS ID, with its dot."""
    cluster: str = ""
    """The Slurm cluster that took the job, if `--clusters` chose one. Each counts its jobs for itself."""

    def __str__(self) -> str:
        return f"{self.number}{self.server}" + (f";{self.cluster}" if self.cluster else "")


def find_job_id(system: str, printed: str) -> JobId | None:
    """None unless the text names exactly one job."""
    lines = [line.strip() for line in printed.strip().splitlines()]
    found = _matches(_ANSWERS[system], lines) or _matches(_TERSE, lines[-1:])
    return found.pop() if len(found) == 1 else None


def _matches(form: str, lines: list[str]) -> set[JobId]:
    fields = (match.groupdict("") for line in lines if (match := re.fullmatch(form, line)))
    return {JobId(*(one.get(name, "") for name in JobId._fields)) for one in fields}
