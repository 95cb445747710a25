"""The further fields that a fill of VCF Zarr can write."""

from collections.abc import Sequence

from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed

FIELDS = {
    "DS": "Expected copies of each alternate allele",
    "GP": "Probability of each genotype",
    "R2": "Estimated squared correlation between the expected and the true dosages",
}


def checked_fields(given: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys(name.strip().upper() for text in given for name in text.split(",")))
    for name in set(names) - FIELDS.keys():
        raise MisspaError(f"genotype_fields (--genotype-fields) has {name!r}. Choose from {listed(FIELDS)}.")
    return names


def array_name(field: str) -> str:
    return f"variant_{field}" if field == "R2" else f"call_{field}"
