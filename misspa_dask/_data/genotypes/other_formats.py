"""Files of variants that bio2zarr, and not this package, reads."""

import re
import shlex

from misspa_dask._errors import MisspaError

_ENDING = re.compile(r"\.(vcf(?:\.gz|\.bgz)?|bcf|bed|bim|fam|ped|pgen|pvar|psam|bgen)$", re.IGNORECASE)
_PLINK_INPUT = {"ped": "--pedmap {stem}", "bgen": "--bgen {path} ref-first"}


def _is_text(path: str) -> bool:
    """A table of intervals shares its ending with PLINK's binary file."""
    try:
        with open(path, "rb") as file:
            return b"\t" in (start := file.read(1024)) and not start.startswith(b"\x6c\x1b")
    except OSError:
        return False


def refuse_variant_input(path: str) -> None:
    if (found := _ENDING.search(path)) is None:
        return
    ending, stem = found[1].lower(), path[: found.start()]
    if ending == "bed" and _is_text(path):
        return
    names = {"path": shlex.quote(path), "stem": shlex.quote(stem), "store": shlex.quote(f"{stem}.vcz")}
    if ending.startswith(("vcf", "bcf")):
        how = (
            "`vcf2zarr convert {path} {store}` (pip install 'bio2zarr[vcf]'; a file with several contigs "
            "needs an index, from `bcftools index`)"
        )
    else:
        how = "`plink2zarr convert {stem} {store}` (pip install bio2zarr)"
        if ending not in ("bed", "bim", "fam"):
            given = _PLINK_INPUT.get(ending, "--pfile {stem}")
            how = f"`plink2 {given} --make-bed --out {{stem}}` and then {how}"
    raise MisspaError(f"Genotypes are read from VCF Zarr. Convert {path} with {how.format(**names)}.")


def refuse_variant_output(path: str) -> None:
    if (found := _ENDING.search(path)) is None:
        return
    store = shlex.quote(f"{path[: found.start()]}.vcz")
    is_vcf = found[1].lower().startswith(("vcf", "bcf"))
    raise MisspaError(
        f"Genotypes are written as VCF Zarr. Name the output {store}, and convert that with "
        f"`vcztools {'view' if is_vcf else 'view-plink'} {store}` (pip install vcztools)."
    )
