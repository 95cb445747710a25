"""The formats that say where their matrix lies."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from misspa_dask._errors import MisspaError

# Each holds two samples and two features. `_` stands for the gap, and `|` for a tab.
FORMS = {
    "GSE1_series_matrix.txt": (
        '!Series_title|"A 5" study, of two"\n\n!Sample_title|"1"|"2"\n!series_matrix_table_begin\n'
        '"ID_REF"|"s1"|"s2"\n20|1.5|_\n21|3|4\n!series_matrix_table_end\n',
        "null",
        {"title": ["1", "2"]},
    ),
    "old.gct": ("#1.2|||\n2|2||\nName|Description|s1|s2\n20|7|1.5|_\n21|8|3|4\n", "", {}),
    "new.gct": (
        "#1.3\n2|2|1|1\nid|entrez|s1|s2\ndose||0|5\n20|7|1.5|_\n21||3|4\n",
        "NaN",
        {"dose": ["0", "5"]},
    ),
    "a.pcl": (
        "UID|NAME|GWEIGHT|s1|s2\nEWEIGHT|||1|1\n20|x|1|1.5|_\n21||1|3|4\n",
        "",
        {"EWEIGHT": ["1", "1"]},
    ),
    "unweighted.pcl": ("UID|NAME|s1|s2\n20|5|1.5|_\n21|6|3|4\n", "", {}),
    "a.cdt": (
        "GID|UID|NAME|GWEIGHT|s1|s2\nAID||||ARRY1X|ARRY0X\nGENE1X|20|x|1|1.5|_\nGENE0X|21|y|1|3|4\n",
        "",
        {"AID": ["ARRY1X", "ARRY0X"]},
    ),
    "proteinGroups.txt": (
        "Protein IDs|Majority protein IDs|Score|Intensity s1|iBAQ s1|LFQ intensity s1|LFQ intensity s2|id\n"
        "20|20|0|0|11|1.5|_|0\n21|21;22||9|12|3|4|1\n",
        "0",
        {},
    ),
    "report.pg_matrix.tsv": (
        "Protein.Group|Genes|N.Sequences|D:\\s1|D:\\s2\r\n20|SEPT2|3|1.5|_\r\n21||1|3|4\r\n",
        "",
        {},
    ),
    "report.gg_matrix.tsv": ("Genes|s1|s2\n20|1.5|_\n21|3|4\n", "", {}),
}


def text_of(name, gap=None):
    template, own_gap, _ = FORMS[name]
    cell = own_gap if gap is None else gap
    return template.replace("|_", f"|{cell}").replace("|", "\t")


@pytest.mark.parametrize("name", FORMS)
def test_the_matrix_is_found_and_only_its_gap_changes(files, name):
    path = files.put(text_of(name), name)
    matrix = files.open(path).matrices[0]
    assert_array_equal(matrix.values, [[1.5, 3], [np.nan, 4]])
    assert list(matrix.features) == ["20", "21"]
    assert [label[-2:] for label in matrix.samples] == ["s1", "s2"]
    assert {key: list(cells) for key, cells in matrix.sample_notes.items()} == FORMS[name][2]
    assert files.fill(path, f"out{path.suffix}").read_bytes() == text_of(name, "7.25").encode()


def test_maxquant_gives_the_quantity_asked_for(files):
    matrix = files.read(text_of("proteinGroups.txt"), "p.txt", variables=("iBAQ",))
    assert_array_equal(matrix.values, [[11, 12]])
    with pytest.raises(MisspaError, match="no columns that begin with 'Top3'"):
        files.read(text_of("proteinGroups.txt"), "p.txt", variables=("Top3",))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("GSE1_series_matrix.txt", "!series_matrix_table_end\n", "", "cut off"),
        ("GSE1_series_matrix.txt", "!series_matrix_table_begin", "", "cut off"),
        ("GSE1_series_matrix.txt", "20\t1.5\tnull\n21\t3\t4\n", "", "holds no values"),
        ("GSE1_series_matrix.txt", "table_end\n", "table_end\n22\t1\t2\n", "line 9 follows"),
        ("old.gct", "21\t8\t3\t4\n", "", "declares 2 rows, but has 1"),
        ("old.gct", "2\t2\t", "2\t3\t", "3 columns"),
        ("old.gct", "2\t2\t", "900000000\t2\t", "900,000,000 rows"),
        ("old.gct", "2\t2\t", "99999999999999\t2\t", "limit"),
        ("old.gct", "2\t2\t", "two\t2\t", "line 2 should hold"),
        ("old.gct", "#1.2", "#1.4", "#1.2 or #1.3"),
        ("new.gct", "\t0\t5", "\t0", "line 4 has 3 cells"),
        ("a.pcl", "1.5", "high", r"line 3, column 4 \('s1'\)"),
    ],
)
def test_a_file_that_breaks_its_format_is_refused(files, name, old, new, message):
    with pytest.raises(MisspaError, match=message):
        files.read(text_of(name).replace(old, new), name)
