"""HapMap's calls are read as dosages, and their gaps come back as calls."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from misspa_dask import MisspaError
from misspa_dask._cli.main import main

HEADINGS = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"


def hapmap(*variants):
    """Each variant is its alleles, its chromosome and its calls, with spaces between them."""
    rows = [variant.split() for variant in variants]
    lines = [[*HEADINGS.split(), *(f"s{at}" for at in range(len(rows[0]) - 2))]]
    lines += [[f"m{at}", *row[:2], str(at), "+", *["NA"] * 6, *row[2:]] for at, row in enumerate(rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


@pytest.mark.parametrize(
    ("calls", "dosage", "fill"),
    [("aa GA GG NN", 0, "AA"), ("AA AG GG NN", 1, "AG"), ("A R G N", 1, "R"), ("A R G N", 2, "G")],
)
def test_a_gap_gets_a_call_in_the_files_own_spelling(files, calls, dosage, fill):
    path = files.put(hapmap(f"A/G 1 {calls}"), "in.hmp.txt")
    assert_array_equal(files.open(path).matrices[0].values[:, 0], [0, 1, 2, np.nan])
    expected = hapmap(f"A/G 1 {calls.rpartition(' ')[0]} {fill}")
    assert files.fill(path, "out.hmp.txt", dosage).read_text() == expected


def test_the_calls_outweigh_the_stated_alleles_and_a_variant_with_three_is_kept(files):
    variants = ["A/G 1 CC TT ~", "C/T 1 TT TT ~", "A/C/G 2 AA CG NN", "NA X GG AA ~"]
    title = "Maize panel\n##SAMPLE=<ID=s0>\n"
    path = files.put(title + hapmap(*variants).replace("~", "NN"), "in.txt")
    document = files.open(path)
    assert_array_equal(document.matrices[0].values, [[0, 2, 2], [2, 2, 0], [np.nan] * 3])
    assert_array_equal(document.matrices[0].contigs, [0, 0, 1])
    assert "Kept and not filled: 1 row of variants with over two alleles, or none." in document.remarks
    filled = hapmap(*variants).replace("~", "TT", 2).replace("~", "GG")
    assert files.fill(path, "out.txt", 2).read_text() == title + filled


@pytest.mark.parametrize(
    ("calls", "options", "message"),
    [
        ("AA A|G", {}, r"line 2, column 13 \('s1'\): 'A\|G' is no call"),
        ("AA GG", {"samples_in": "rows"}, "are its columns"),
        ("AA GG", {"genotype_fields": ("DS",)}, "--genotype-fields does not apply"),
    ],
)
def test_what_cannot_be_read_is_refused(files, calls, options, message):
    with pytest.raises(MisspaError, match=message):
        files.read(hapmap(f"A/G 1 {calls}"), **options)


def test_empty_annotations_beside_words_are_no_matrix(files):
    with pytest.raises(MisspaError, match="no value in any column that could hold numbers"):
        files.read(hapmap("A/G 1 AA GG", "A/G 1 GG NN").replace("rs#", "marker"))


@pytest.mark.parametrize("flags", [[], ["--genotypes"]])
def test_the_command_fills_calls_from_their_neighbours(files, flags):
    truth = ["A/C 1 " + "AA CC " * 15] * 20
    gappy = [variant.split() for variant in truth]
    for at, row in enumerate(gappy):
        row[2 + at] = "NN"
    path, output = files.put(hapmap(*map(" ".join, gappy)), "in.hmp.txt"), files.folder / "out.hmp.txt"
    assert main(["impute", str(path), str(output), *flags]) == 0
    assert output.read_text() == hapmap(*truth)
