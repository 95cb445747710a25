"""What the names of columns and rows say of them. Patterns match a name's `words`, unless they say not."""

import re

_SEPARATORS = re.compile(r"[\W_]+")


def words(name: str) -> str:
    """A name without the differences that R and spreadsheets make to it."""
    return _SEPARATORS.sub(" ", name).strip().lower()


def is_named(pattern: str | None, name: str) -> bool:
    """Whether a pattern matches all of a name, as it is written or as its words."""
    return pattern is not None and bool(re.fullmatch(pattern, name) or re.fullmatch(pattern, words(name)))


def _any_of(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\b({pattern})\b")


_ASSAYED = (
    r"intensity|intensities|abundances?|peak (area|height)|(max)?lfq|ibaq|\w*quantity|tpm|[fr]pkm|npx"
    r"|avg (beta|signal)|(un)?methylated|spectral counts?"
)
_TESTED = (
    r"(adj )?[pq] ?val(ue)?s?|p ?adj|fdr|psms?|log2? ?fc|(log2 ?)?fold ?change"
    r"|(^|(?<=unique )|(?<=of ))peptides|(calc|med)?m ?z(m(ed|in|ax))?(?! \d)"
)

ASSAYED = _any_of(_ASSAYED)
"""Quantities that an instrument reports for every sample."""
TESTED = _any_of(_TESTED)
"""Statistics of a feature. No one measures these on a cohort."""
QUANTITY = _any_of(
    rf"{_ASSAYED}|areas?|heights?|signal|beta|counts?|reads|cpm|expr(ession)?|conc(entration)?|amount|ratios?"
    r"|raw|norm(ali[sz]ed)?|scaled|imputed|log(2|10)?|values?"
)
STATISTIC = _any_of(
    rf"{_TESTED}|p|pep|\w*scores?|probability|coverage|mass|mw|mol|weight|kda|length|aas|pi|charge|rt|ri|ccs"
    r"|retention|(mz|rt) ?(min|med|max)|npeaks|n?beads|spectra|s ?n|snr|width|fwhm|(base)?mean|average|median"
    r"|min(imum)?|max(imum)?|sum|total|sd|st ?dev|stderr|se|cv|rsd|fc|anova|stat|rank|unique|flags?|detection"
)
QUALIFIER = _any_of(r"row|of|in|number|no|nr|calc|exp|avg|time|sequence|protein|molecular|da|ppm|sec")
"""Words that may stand beside a statistic in a heading that names no sample."""

SAMPLE = re.compile(
    r"(r )?((raw |file ?)name|raw file|file|run|sample|subject|patient|participant|individual|person|donor"
    r"|specimen|animal|mouse|replicate|seqn|eid|u?subj)( ?(id|name|no|nr|number|identification|code))?"
)
FEATURE = re.compile(
    r"(\w+ )?(gene|probe|protein|peptide|precursor|feature|metabolite|compound|molecule|lipid( ?ion)?"
    r"|transcript|accession|uniprot|olink|analyte|assay|target|(bio)?marker|(modified|stripped) ?sequence)s?"
    r"( ?(set|group|accession|id|name|symbol|sequence)s?)*|id ref|sequence|symbol|ilmnid"
)

SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
"""The name, as it is written, of a last row that sums up the others."""

LOWER_LIMIT = r"l?lod|mdl|lower limit of detection|limits? of detection|detection limits?"
QUANTIFICATION_LIMIT = (
    r"l?loq|lql|lor|(lower )?limits? of quanti(fic|t)ation|(quanti(fic|t)ation|reporting) limits?"
    r"|lowest quantifiable level"
)
UPPER_LIMIT = r"ulo[dq]|upper limit of (detection|quanti(fic|t)ation)"


_LIMIT_WORDS = "value|calc|in |for |from "


def limit_name(kinds: str) -> str:
    """A pattern for a name as it is written. A unit or a plate may follow, but `LLOQ_1` is a sample."""
    kinds = kinds.replace(" ", "[ _.]")
    return rf"(?i)^((plate|max|min|calc)[ _.]*)?({kinds})([ _.]*([(\[:]|plate|\S+/|{_LIMIT_WORDS}).*)?$"


LIMIT = limit_name(f"{LOWER_LIMIT}|{QUANTIFICATION_LIMIT}|{UPPER_LIMIT}")
ASIDE = (
    rf"{LIMIT}|^(missing[ _.]*(data[ _.]*)?(freq\w*\.?|%|rate)|% ?missing|success ?(%|rate)|normali[sz]ation"
    r"|assay warning|(cv|rsd) ?\(?%\)?|% ?(cv|rsd)|st(an)?d(ard)?\.? ?dev(iation)?\.?)$"
)
"""The names, as they are written, of rows that describe the features and are no samples."""
