"""The tables that instruments and their programs export, each as a declaration of where its matrix lies.

Patterns are regular expressions that match a whole name, as its `words` or as it is written.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Export:
    form: str
    signs: tuple[str, ...] = ()
    """Headings that mark the header: the first row that has them all, or with none the top row."""
    first: str = ".*"
    """The header's first cell."""
    file_name: str = ".*"
    opening: str | None = None
    """The file's first cell, where the table is one block of a longer file."""
    begin: str | None = None
    """The line after which the table begins, where it is one block of a longer file."""
    end: str | None = None
    """The line that ends the table. It must be there if the table has a `begin`."""
    tags: Mapping[str, str] = field(default_factory=dict)
    """Where each line begins with its section's tag: that of the rows beneath each header."""
    quantities: tuple[str, ...] = ("*",)
    """The families that can be the matrix, the best first. These are words, with `*` for the sample."""
    marked_by: tuple[str, str] | None = None
    """The name of a row, and what that row holds in the matrix's columns."""
    marks_are_names: bool = False
    """Whether that marking row names the samples, while the header only gives their groups."""
    never: str | None = None
    """Columns that are in no family."""
    has_totals: bool = False
    """Whether sums of samples may stand among the samples, under like headings."""
    note_rows: str | None = None
    """The rows right beneath the header that annotate the columns, as do those above it."""
    labels: tuple[str, ...] = ()
    """The columns that can name the rows, the best first."""
    gaps: tuple[str, ...] = ()
    remark: str | None = None
    samples_in: str = "columns"


_MAXQUANT = Export(
    "MaxQuant table",
    ("majority protein ids|unique groups",),
    quantities=("lfq intensity *", "reporter intensity corrected *", "intensity *"),
    never=r"ibaq peptides|.+___\d",
    has_totals=True,
    labels=("protein ids", "majority protein ids", "sequence", "id"),
    gaps=("0",),
)
_DIANN = Export(
    "DIA-NN matrix",
    first="protein group",
    never="protein (group|ids|names)|genes|first protein description|n (proteotypic )?sequences"
    "|proteotypic|(stripped|modified) sequence|precursor (charge|id)",
    labels=("precursor id", "protein group", "genes"),
    gaps=("0",),
)
_METABOLON = Export(
    "Metabolon sheet",
    ("biochemical( name)?", "comp id"),
    never="pathway sortorder|(comp|chemical) id|ri|mass|cas|pubchem|chemspider|kegg|(.+ )?hmdb( id)?",
    labels=("biochemical( name)?",),
)
_PROBES = "id ref|target ?id|probe ?id|ilmnid"
_ILLUMINA = Export(
    "table of Illumina arrays",
    (".*detection p ?val.*", _PROBES),
    quantities=("* avg beta", "* beta", "* avg signal", "*"),
    never=".*detection p ?val.*|index|mapinfo|address.*|genome build|probeid [ab]",
    labels=(_PROBES,),
)

EXPORTS = (
    # Perseus comes first, since its tables keep the headings of the program that they came from.
    Export(
        "Perseus matrix",
        marked_by=("type", "e|main"),
        note_rows=r"#!\{.*",
        labels=("(t )?(majority )?protein (ids|groups?)", "(t )?(gene names?|genes?|name|id)"),
    ),
    Export(
        "Perseus matrix",
        ("T: .+", "[CN]: .+"),
        never="[CMNT]: .+",
        labels=("t (majority )?protein (ids|groups?)", "T: .+"),
    ),
    _MAXQUANT,
    replace(_MAXQUANT, signs=("protein ids", "lfq intensity .+")),
    replace(_MAXQUANT, signs=("localization prob", "sequence window", "intensity .+")),
    _DIANN,
    replace(_DIANN, first="genes", signs=(r"(?i).+\.(d|raw|wiff|mzml|dia)",)),
    replace(_DIANN, first="genes", file_name=".*(gg|genes) matrix.*"),
    Export(
        "FragPipe table",
        ("protein id", "protein probability|.+ (spectral count|maxlfq intensity|match type)"),
        quantities=(
            *("* maxlfq intensity", "* razor intensity", "* intensity"),
            *("* maxlfq unique intensity", "* maxlfq total intensity", "* unique intensity"),
            "* total intensity",
        ),
        never="(combined )?((unique|total|razor) )?(spectral count|intensity)",
        labels=("index", "modified sequence", "peptide sequence", "protein", "protein id"),
        gaps=("0",),
    ),
    Export(
        "FragPipe TMT report",
        ("referenceintensity",),
        never="index|numberpsm|maxpepprob|referenceintensity|refd?int .+|start|end|spectrum number",
        labels=("index",),
    ),
    Export(
        "Spectronaut pivot report",
        (r".+ (pg|pep|eg|fg|ptm) \w*quantity( settings)?",),
        quantities=(
            *("* eg totalquantity settings", "* eg totalquantity", "* fg quantity", "* pep quantity"),
            *("* ptm quantity", "* pg quantity", "* pg ms2quantity", "* pg ms1quantity", "* pg log2quantity"),
        ),
        labels=(
            *("eg precursorid", "eg modifiedsequence", "pep (groupingkey|strippedsequence)"),
            *("ptm collapsekey", "pg protein(groups|accessions)"),
        ),
        gaps=("Filtered",),
    ),
    Export(
        "Proteome Discoverer table",
        (r"abundances?( normalized| scaled)? f\d+ .+|abundances grouped .+",),
        quantities=("abundances normalized *", "abundance *", "abundances scaled *", "abundances grouped *"),
        never="abundances? (ratios?|counts?|grouped (cv|count|standard error)) .+",
        labels=("accession", "(annotated )?sequence"),
    ),
    Export(
        "Compound Discoverer table",
        (r"(norm )?area .+ raw f\d+",),
        quantities=("norm area *", "area *"),
        never="area (max|ref|sd|cv).*",
        labels=("name",),
    ),
    Export(
        "MZmine feature table",
        ("row (m z|retention time)|datafile .+",),
        quantities=("* peak area", "* peak height", "datafile * area", "datafile * height"),
        labels=("(row )?id",),
        gaps=("0",),
    ),
    Export(
        "MS-DIAL alignment",
        ("alignment id",),
        marked_by=("class|(file )?type", "(?!NA$|na$).+"),
        labels=("alignment id",),
        remark="Zeros are read as values. If they are peaks that were not found, give --missing-value 0.",
    ),
    replace(_METABOLON, marked_by=(".+", ".+"), marks_are_names=True),
    _METABOLON,
    Export(
        "PSI mzTab file",
        (r".*abundance (assay|study variable|sub) \d+",),
        first="PRH|PEH|SMH|SFH",
        opening="MTD|COM",
        tags={"PRH": "PRT", "PEH": "PEP", "PSH": "PSM", "SMH": "SML", "SFH": "SMF", "SEH": "SME"},
        quantities=(
            *("* abundance assay *", "abundance assay *", "* abundance sub *"),
            *("* abundance study variable *", "abundance study variable *"),
        ),
        labels=("sequence", "accession", "sm[lf] id", "identifier"),
    ),
    _ILLUMINA,
    replace(_ILLUMINA, signs=(".+ avg beta",)),
    Export(
        "table of Olink assays",
        ("assay",),
        first="assay",
        marked_by=("olink ?id", r"oid\d+"),
        note_rows="uniprot( id)?|olink ?id|unit|panel( version)?|gene (name|id)",
        labels=("assay",),
        gaps=("No Data",),
        samples_in="rows",
    ),
    Export(
        "SomaScan ADAT file",
        opening=r"\^HEADER|!Checksum",
        begin=r"\^TABLE_BEGIN",
        first=".+",
        marked_by=("seqid", ".+"),
        labels=("sampleid",),
        samples_in="rows",
    ),
    Export(
        "Biocrates export",
        ("sample bar ?code", "measurement time"),
        end="#(MetIDQ|WebIDQ).*",
        marked_by=("class", ".+"),
        note_rows=r"class|\w+ ids?|(concentration|unit).*",
        labels=("sample identification", "sample bar ?code"),
        samples_in="rows",
    ),
    Export(
        "Metabolomics Workbench file",
        opening="#METABOLOMICS WORKBENCH.*",
        begin="(ms|nmr) (metabolite|binned) data start",
        end="(ms|nmr) (metabolite|binned) data end",
        note_rows="factors",
        labels=("samples|metabolite name|bin range ppm",),
    ),
)
