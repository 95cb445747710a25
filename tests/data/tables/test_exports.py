"""The exports that are declared, as their programs write them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from misspa_dask._errors import MisspaError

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
