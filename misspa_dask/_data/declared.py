"""What a file of SPSS, Stata or SAS says of a column."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Declared:
    label: str = ""
    missing: tuple[str, ...] = ()
    """Its codes for a gap, as a codebook spells them: `99`, `97..99` or `.a`."""
    value_labels: Mapping[str, str] = field(default_factory=dict)
    """What each code means, by the name that the code has as a level."""

    @property
    def parts(self) -> list[str]:
        """What it has, in the words of the table of formats."""
        own = {
            "variable labels": self.label,
            "value labels": self.value_labels,
            "missing codes": self.missing,
        }
        return [name for name, value in own.items() if value]
