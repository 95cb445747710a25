"""The exports that are declared, as their programs write them."""

import re

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from misspa_dask._errors import MisspaError, MisspaWarning
from tests.support.remedies import counts, offered, refusal

# Each holds the samples s1 and s2 and the features f1 and f2. `~` is the one gap to fill, and `|` a tab.
# With it stand the gap's spelling and a sign of the format's name.
EXPORTS = {
    "FragPipe": (
        "Protein|Protein ID|Protein Probability|s1 Spectral Count|s2 Spectral Count|s1 Intensity|s2 Intensity"
        "|s1 MaxLFQ Intensity|s2 MaxLFQ Intensity\nf1|a|1|0|2|7|0|1.5|~\nf2|b||1|2|8|9|3|4\n",
        "0.0",
    ),
    "FragPipe, without MaxLFQ": (
        "Protein|Protein ID|Protein Probability|s1 Intensity|s1 Unique Intensity|s1 MaxLFQ Intensity"
        "|s2 Intensity|s2 Unique Intensity|s2 MaxLFQ Intensity\nf1|a|1|1.5|0|0|~|1|0\nf2|b|1|3|2|0|4|0|0\n",
        "0",
    ),
    "FragPipe, of peptides": (
        "Peptide Sequence|Start|Protein|Protein ID|s1 Intensity|s2 Intensity|s1 Match Type|s2 Match Type\n"
        "f1|5|p|p|1.5|~|MS/MS|unmatched\nf2|9|p|p|3|4|MBR|MS/MS\n",
        "0",
    ),
    "FragPipe TMT": (
        "Index|NumberPSM|Gene|MaxPepProb|ReferenceIntensity|s1|s2\nf1|3|a|1||1.5|~\nf2|9|b|1|20|3|4\n",
        "NA",
    ),
    "Spectronaut": (
        "PG.ProteinGroups|PG.Qvalue|[1] s1.PG.NrOfPrecursors|[2] s2.PG.NrOfPrecursors|[1] s1.PG.Quantity"
        "|[2] s2.PG.Quantity\nf1||2|Filtered|1.5|~\nf2|0|1|1|3|4\n",
        "Filtered",
    ),
    "Spectronaut, of precursors": (
        "PG.ProteinGroups|EG.PrecursorId|[1] s1.PG.Quantity|[2] s2.PG.Quantity"
        "|[1] s1.EG.TotalQuantity (Settings)|[2] s2.EG.TotalQuantity (Settings)\np|f1|9||1.5|~\n"
        "p|f2|9||3|4\n",
        "NaN",
    ),
    "Proteome Discoverer": (
        "Accession|# PSMs|Abundance Ratio: (B) / (A)|Abundance: F1: s1|Abundance: F2: s2"
        "|Abundances Count: F1: s1|Abundances Count: F2: s2\nf1|3||1.5|~|1|\nf2|4|1.3|3|4|2|2\n",
        "",
    ),
    "Proteome Discoverer, for R": (
        '"Accession"|"Abundances Normalized F1 s1"|"Abundances Normalized F2 s2"|"Abundance F1 s1"'
        '|"Abundance F2 s2"\n"f1"|1.5|~|2|\n"f2"|3|4|5|6\n',
        "",
    ),
    "Compound Discoverer": (
        "Name|Calc. MW|Area (Max.)|Area: s1.raw (F1)|Area: s2.raw (F2)|Group Area: a\n"
        "f1|100|1.5|1.5|~|\nf2||4|3|4|3.5\n",
        "",
    ),
    "Perseus": (
        "s1|s2|Score|Gene names\n#!{Type}E|E|N|T\n#!{N:Age}41|NaN||\n1.5|~|NaN|f1\n3|4|2|f2\n",
        "NaN",
    ),
    "Perseus, of MaxQuant's table": (
        "LFQ intensity s1|LFQ intensity s2|Intensity s1|Majority protein IDs\n#!{Type}E|E|N|T\n"
        "1.5|~|0|f1\n3|4|2|f2\n",
        "NaN",
    ),
    "Perseus, without its row of types": ("s1|s2|N: Score|T: Name\n1.5|~|NaN|f1\n3|4|2|f2\n", "NaN"),
    "MZmine": (
        "row ID|row m/z|row CCS|s1 Peak height|s1 Peak area|s2 Peak height|s2 Peak area|\n"
        "f1|100.1||1|1.5|0|~|\nf2|200.2||2|3|2|4|\n",
        "0",
    ),
    "MZmine, in full": (
        "id|area|mz|datafile:s1:feature_state|datafile:s1:area|datafile:s1:rt|datafile:s2:area\n"
        "f1|1.5|100|DETECTED|1.5||~\nf2|4|200|DETECTED|3|2|4\n",
        "",
    ),
    "MS-DIAL": (
        "||Class|a|b|NA|NA\n||File type|Sample|Blank|NA|NA\n||Batch ID|1|1|Average|Stdev\n"
        "Alignment ID|Average Mz|Formula|s1|s2|a|a\nf1|100|null|1.5|~|1.5|\nf2|200|null|3|4|3|0\n",
        "null",
    ),
    "Illumina": (
        "[Header]\nGSGX Version|1.9\nTargetID|s1.AVG_Beta|s1.Detection Pval|s2.AVG_Beta|s2.Detection Pval\n"
        "f1|1.5|0|~|0.4\nf2|3||4|0\n",
        "",
    ),
    "Illumina, from GEO": ("ID_REF|s1|Detection Pval|s2|Detection Pval\nf1|1.5|0|~|\nf2|3|0|4|0\n", "NA"),
    "Olink": (
        "A project|NPX Manager|||\nNPX data||||\nPanel|Olink A|Olink A|Olink A|Olink A\n"
        "Assay|f1|f2|Plate ID|QC Deviation from median\nUniprot ID|P1|P2||Inc Ctrl\nOlinkID|OID1|OID2||\n"
        "||||\n"
        "s1|1.5|3|p|\ns2|~|4|p|0.1\n||||\nLOD|0.5|||\nMissing Data freq.|50%|0%||\n"
        "Normalization|Intensity|Intensity||\n",
        "No Data",
    ),
    "SomaScan": (
        "^HEADER\n!Version|1.2\n^TABLE_BEGIN\n||SeqId|f1|f2\n||CalReference|7|\nSampleId|Age|||\n"
        "s1|||1.5|3\ns2|40||~|4\n",
        "",
    ),
    "Biocrates": (
        "#MetIDQ Concentration|||||\nSample Bar Code|Well Position|Measurement Time|f1|f1 Status|f2\n"
        "||Class|acids||acids\n||LOD (calc.) 1/1 [µM]|0.2||\ns1|1|noon|1.5|Valid|3\ns2||noon|~|< LOD|4\n"
        "|||||\n"
        "#MetIDQ Intensity|||||\ns1|1|noon||Valid|9\n",
        "NA",
    ),
    "Metabolomics Workbench": (
        "#METABOLOMICS WORKBENCH\nVERSION|1\nMS_METABOLITE_DATA_START\nSamples|s1|s2\nFactors|a:1|a:2\n"
        "f1|1.5|~\nf2|3|4\nMS_METABOLITE_DATA_END\nMETABOLITES_START\nname|ri|mz\nf1||3\nMETABOLITES_END\n",
        "",
    ),
    "MaxQuant, of peptides": (
        "Sequence|Unique (Groups)|PEP|Intensity|Intensity s1|Intensity s2\nf1|yes||1.5|1.5|~\n"
        "f2|no|0|7|3|4\n",
        "0",
    ),
    "DIA-NN, with further annotations": (
        "Protein.Group|All Mapped Genes|s1.raw|s2.raw\nf1|a|1.5|~\nf2||3|4\n",
        "",
    ),
    "DIA-NN, with a zero": ("Protein.Group|Precursor.Id|s1.raw|s2.raw\np|f1|1.5|~\np|f2|3|4\n", "0"),
    "FragPipe TMT, with reference channels": (
        "Index|ReferenceIntensity|s1|s2|RefInt_pool1|RefDInt_pool2\nf1|20|1.5|~|NA|19\nf2|20|3|4|21|NA\n",
        "NA",
    ),
    "FragPipe, with a decoy": (
        "Protein|Protein ID|Protein Probability|s1 Intensity|s2 Intensity\nf1|a|1|1.5|~\nrev_f|b|1|0|8\n"
        "f2|c|1|3|4\n",
        "0",
    ),
    "MaxQuant, with totals by label and by experiment, and a decoy": (
        "Majority protein IDs|Intensity|Intensity L|Intensity H|Intensity L s1|Intensity H s2"
        "|Intensity s1|Intensity s2|Reverse\n"
        "f1|1.5|1.5|0|1.5|~|1.5|0|\nd|2|0|2|0|2|0|2|+\nf2|7|3|4|3|4|3|4|\n",
        "0",
    ),
    "MaxQuant, with totals by channel": (
        "Majority.protein.IDs|Reporter.intensity.corrected.0|Reporter.intensity.corrected.0.s1"
        "|Reporter.intensity.corrected.0.s2\nf1|1.5|1.5|~\nf2|7|3|4\n",
        "0",
    ),
    "MaxQuant, with a sample whose name extends another's": (
        "Majority protein IDs|Intensity s1|Intensity s1 s2\nf1|1.5|~\nf2|3|4\n",
        "0",
    ),
    "MaxQuant, of sites": (
        "Localization prob|Sequence window|Intensity s1|Intensity s2|Intensity s1___1|Intensity s1___2|id\n"
        "1|AS|1.5|~|1|0|f1\n|ST|3|4|0|3|f2\n",
        "0",
    ),
    "mzTab": (
        "MTD|mzTab-version|1.0.0\n\nPRH|accession|s1_abundance_assay[1]|s2_abundance_assay[2]"
        "|protein_abundance_study_variable[1]\nCOM|a comment\nPRT|f1|1.5|~|null\nPRT|f2|3|4|3.5\n\n"
        "PSH|sequence|PSM_ID|retention_time|charge\nPSM|AK|1|null|2\nPSM|BK|2|25.1|2\nPSM|CK|3|9|null\n",
        "null",
    ),
    "mzTab, with quantities only in a later section": (
        "COM|a comment\nMTD|mzTab-version|1.0.0\nPRH|accession|score\nPRT|p|null\n"
        "PEH|sequence|accession|s1_abundance_study_variable[1]|s2_abundance_study_variable[2]\n"
        "PEP|f1|p|1.5|~\nPEP|f2|p|3|4\n",
        "null",
    ),
    "Metabolon, without notes": (
        "BIOCHEMICAL|COMP_ID|RI|MASS|s1|s2\nf1|500||90.1|1.5|~\nf2|501|45||3|4\n",
        "",
    ),
    "Metabolon, with nameless notes": ("||a|b\nBIOCHEMICAL|COMP ID|s1|s2\nf1|500|1.5|~\nf2|501|3|4\n", ""),
    "Metabolon": (
        "|||SAMPLE NAME|s1|s2\n"
        + "".join(f"|||NOTE {number}|7|7\n" for number in range(15))
        + "BIOCHEMICAL|COMP ID|PUBCHEM|Group HMDB|Study|Study\nf1|500||H1|1.5|~\nf2|501|63043||3|4\n",
        "",
    ),
}


def text_of(name, cell=None):
    template, gap = EXPORTS[name]
    return template.replace("~", gap if cell is None else cell).replace("|", "\t")


@pytest.mark.parametrize("name", EXPORTS)
def test_the_matrix_is_found_and_only_its_gap_changes(files, name):
    path = files.put(text_of(name), "in.txt")
    document = files.open(path)
    matrix = document.matrices[0]
    assert name.partition(",")[0] in document.remarks[0]
    assert_array_equal(matrix.values, [[1.5, 3], [np.nan, 4]])
    assert list(matrix.features) == ["f1", "f2"]
    assert ["s1" in matrix.samples[0], "s2" in matrix.samples[1]] == [True, True]
    assert files.fill(path, "out.txt").read_text() == text_of(name, "7.25")


def test_another_quantity_is_chosen_by_its_name(files):
    def values(*variables):
        return files.read(text_of("FragPipe"), variables=variables).values

    assert_array_equal(values("Intensity"), [[7, 8], [np.nan, 9]])
    assert_array_equal(values("Spectral Count"), [[np.nan, 1], [2, 2]])
    with pytest.raises(MisspaError, match="no columns that begin with 'iBAQ'"):
        values("iBAQ")
    with_unique = text_of("FragPipe").replace(
        "s1 Intensity\ts2 Intensity", "s1 Unique Count\ts2 Unique Count"
    )
    with pytest.raises(MisspaError, match="not all of one kind"):
        files.read(with_unique, variables=("Count",))


def test_a_row_of_units_or_of_totals_is_no_feature(files):
    header, *rows = text_of("Proteome Discoverer").splitlines(keepends=True)
    text = "".join([header, "\t-" * 6 + "\n", *rows, "Total\t7\t1.3\t4.5\t4\t3\t2\n"])
    assert list(files.read(text).features) == ["f1", "f2"]


@pytest.mark.parametrize(
    "header",
    [
        "Sample|age|Mean detection pval",
        "Row ID|Ala peak area|Gly peak area",
        "Assay|a|b",
        "Sample|Alignment ID score|b",
    ],
)
def test_a_plain_table_that_shares_a_heading_is_no_export(files, header):
    assert list(files.read(f"{header}\ns1|1|2\ns2||3\ns3|4|5\n").samples) == ["s1", "s2", "s3"]


def test_rows_of_notes_annotate_the_samples(files):
    assert list(files.read(text_of("MS-DIAL")).sample_notes["File type"]) == ["Sample", "Blank"]
    assert list(files.read(text_of("Perseus")).sample_notes["N:Age"]) == ["41", "NaN"]


@pytest.mark.parametrize(
    ("name", "last", "message"),
    [
        ("Metabolomics Workbench", "MS_METABOLITE_DATA_END", "cut off"),
        ("Metabolomics Workbench", "MS_METABOLITE_DATA_START", "holds no table"),
        ("SomaScan", "SampleId", "no header"),
    ],
)
def test_an_export_that_is_cut_off_is_refused(files, name, last, message):
    with pytest.raises(MisspaError, match=message):
        files.read(text_of(name).partition(last)[0])


def test_a_total_that_has_lost_a_part_is_known_by_the_others(files):
    text = (
        "Majority protein IDs,Intensity a,Intensity L a,Intensity H a,Intensity b,Intensity L b\n"
        "f1,3,1,2,9,4\nf2,5,5,0,8,0\n"
    )
    assert list(files.read(text).samples) == ["Intensity L a", "Intensity H a", "Intensity L b"]


def test_decoys_and_contaminants_are_named(files):
    text = (
        "Majority protein IDs,Intensity a,Intensity b,Potential contaminant\n"
        "f1,1,2,+\nCON__f2,3,0,\nREV__f3,0,1,\nf4,5,6,\n"
    )
    remarks = files.open(files.put(text)).remarks
    assert "2 contaminants filled like any other feature: 'f1', 'CON__f2'." in remarks
    assert "Kept and not filled: 1 row of decoys." in remarks
    with pytest.warns(MisspaWarning, match="leaves out '1 row of decoys'"):
        files.convert(files.put(text), "out.npy")
    assert "REV__f3" in files.read(text, fitted_features=("f1", "REV__f3")).features


def test_a_metabolon_sheet_keeps_its_identifiers_and_gives_its_groups(files):
    book = openpyxl.Workbook()
    for line in text_of("Metabolon").splitlines():
        book.active.append([float(c) if c[:1].isdigit() else c or None for c in line.split("\t")])
    book.save(path := files.folder / "in.xlsx")
    assert list(files.open(path).matrices[0].sample_notes["Group HMDB"]) == ["Study", "Study"]
    *_, first, second = openpyxl.load_workbook(files.fill(path, "out.xlsx")).active.values
    assert (first, second) == (("f1", 500, None, "H1", 1.5, 7.25), ("f2", 501, 63043, None, 3, 4))


def test_a_header_beneath_rows_of_notes_is_named_and_the_next_flags_invent_no_identifier(files, capsys):
    values = np.random.default_rng(0).integers(10_000, 99_999, (30, 5)).astype(str).astype(object)
    values[0, 0] = values[1, 2] = ""
    rows = [",".join([f"m{at}", f"{100 + at}.5", *row]) for at, row in enumerate(values)]
    path = files.put("\n".join([",,SAMPLE,a,b,c,d", ",,BOX,7,7,7,7", "NAME,MASS,PUBCHEM,s1,s2,s3,s4", *rows]))
    message = refusal(capsys, path)
    assert "--missing-value" not in message
    header = re.search(r"give (--header \d+)", message)[1].split()
    (flags,) = offered(refusal(capsys, path, *header, "--samples-in", "columns"))
    assert counts(capsys, path, *header, *flags) == (4, 30, 1)


def test_mztab_without_quantities_is_refused_and_a_like_heading_is_none(files):
    with pytest.raises(MisspaError, match="mzTab file, but has no header above quantities"):
        files.read("MTD\tmzTab-version\t1.0.0\nPSH\tcharge\tretention_time\nPSM\t2\tnull\nPSM\t3\t9\n")
    assert list(files.read("MTD\tage\n1.5\t40\n\t50\n2.5\t60\n").features) == ["MTD", "age"]
