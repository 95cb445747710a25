"""Files as people saved them, against counts that were taken with pandas."""

import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from misspa_dask._cli.main import main
from tests.support.remedies import counts, offered, refusal

# samples, features, missing, the sum of the observed cells, and whether the user must name the orientation
FILES = {
    "GSE51280_series_matrix.txt.gz": (24, 123, 29, -12604.3, False),
    "GSE285754_series_matrix.txt": (18, 757, 0, 6.90934e6, False),
    "all_aml_train_v12.gct": (38, 7129, 0, 1.72777e8, False),
    "p100_v13.gct": (96, 96, 1, -16065.2, False),
    "Dunham2002.pcl": (16, 6694, 7983, 1137.09, False),
    "spellman.cdt": (60, 97, 404, -187.09, False),
    "maxquant_proteinGroups.txt": (36, 122, 2624, 3.48402e10, False),
    "diann_report.pg_matrix.tsv": (40, 3502, 38166, 1.96100e9, False),
    "r_write_table_exprs.tab": (10, 100, 0, 1.46611e6, True),
    "r_write_table_semicolon_ST000291.csv": (45, 1541, 8190, 1.61263e12, True),
    "r_write_csv2_metaboliteData.csv": (52, 154, 419, 1658.01, True),
    "r_write_csv_DataValues_S013.csv": (39, 693, 3390, 1.00052e6, False),
    "Data_Cortex_Nuclear.csv": (1080, 77, 1396, 55511.4, False),
    "metaboanalyst_samples_in_columns.csv": (24, 1254, 0, 3.58019e11, True),
    "metaboanalyst_human_cachexia.csv": (77, 63, 0, 1.68511e6, False),
    "GastricCancer_NMR.xlsx": (140, 149, 1069, 7.66783e6, False),
    "fragpipe_combined_protein.tsv": (9, 453, 2845, 1.37409e12, False),
    "spectronaut_pivot.tsv": (6, 200, 2, 1.88945e7, False),
    "perseus_matrix2.txt": (14, 11, 14, 1220.2, False),
    "mzmine_FeatureMatrix.csv": (13, 3726, 6374, 8.41354e9, False),
    "msdial_alignment_LCMS.txt": (5, 230, 0, 5.1213e6, False),
    "olink_npx_data1.xlsx": (160, 184, 0, 173335, False),
    "somascan_example_data10.adat": (10, 5284, 0, 2.61836e8, False),
    "mwtab_ST000017_AN000035.txt": (42, 319, 5498, 1.10321e11, False),
    "biocrates_Batch3_LC2.txt": (49, 1, 1, 665500, False),
}


def pieces(path):
    """The file cut at every separator, with no regard for quotes; or every cell of a workbook."""
    if path.suffix == ".xlsx":
        sheets = pd.read_excel(path, sheet_name=None, header=None, keep_default_na=False)
        return [cell for sheet in sheets.values() for cell in sheet.to_numpy().ravel()]
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    first = content.partition(b"\n")[0]
    return re.split(rb"([\t;\r\n])" if b";" in first else rb"([\t,\r\n])", content)


@pytest.mark.filterwarnings("ignore:Unknown extension")
@pytest.mark.parametrize("name", FILES)
def test_the_counts_are_right_and_only_gaps_change(files, shared, name):
    samples, features, missing, total, is_turned = FILES[name]
    path, options = shared / "files" / name, {"samples_in": "columns"} if is_turned else {}
    values = files.open(path, **options).matrices[0].values
    assert (*values.shape, np.isnan(values).sum()) == (samples, features, missing)
    assert np.nansum(values) == pytest.approx(total, rel=1e-5)
    output = files.fill(path, name, 7, **options)
    changed = [new for old, new in zip(pieces(path), pieces(output), strict=True) if old != new]
    assert len(changed) == missing
    assert set(changed) <= {b"7", 7}
    assert_array_equal(files.open(output, **options).matrices[0].values, np.nan_to_num(values, nan=7))


def test_the_long_report_is_read_with_the_flags_of_its_refusal(files, shared, capsys):
    path = shared / "files/spectronaut_long.csv"
    (flags,) = offered(refusal(capsys, path))
    assert counts(capsys, path, *flags) == (12, 56, 62)
    assert np.nansum(files.open(path, long=flags[1:]).matrices[0].values) == pytest.approx(
        3.57891e6, rel=1e-5
    )
    output = files.fill(path, "out.csv", 7, long=flags[1:])
    assert [new for old, new in zip(pieces(path), pieces(output), strict=True) if old != new] == [b"7"] * 62


def test_a_series_with_no_values_is_refused(shared, capsys):
    assert main(["inspect", str(shared / "files/GSE99709_series_matrix.txt.gz")]) == 1
    assert "holds no values" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["AirQualityUCI.csv", "--missing-value", "-200"], [9357, 13, 16701]),
        (["bcsd_obs_1999.nc"], [12, 2673, 7116]),
        (["GastricCancer_NMR.xlsx", "--exclude", "Idx"], [140, 149, 1069]),
        (
            ["metaboanalyst_samples_in_columns.csv", "--samples-in=columns", "--missing-value=0"],
            [24, 1254, 3812],
        ),
    ],
)
def test_inspect_gives_the_counts(shared, capsys, words, expected):
    assert main(["inspect", str(shared / "files" / words[0]), "--json", *words[1:]]) == 0
    for facts in json.loads(capsys.readouterr().out)["matrices"]:
        assert [facts["samples"], facts["features"], facts["missing"]] == expected


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("mzmine.csv", (6, 30, 24)),
        ("fragpipe.tsv", (4, 30, 15)),
        ("msdial.txt --missing-value 0", (4, 30, 18)),
        ("proteome_discoverer.tsv", (4, 30, 21)),
        ("beta_pval.tsv --samples-in columns", (6, 40, 23)),
        ("long.csv --long SampleID Assay NPX", (12, 8, 8)),
        ("lod_footer.csv", (20, 6, 11)),
        ("lod_under_header.tsv", (15, 2, 1)),
        ("perseus.txt", (4, 12, 2)),
        ("mwtab.txt", (4, 12, 5)),
        ("somascan.adat", (10, 3, 1)),
        ("nmr_workbook.xlsx", (12, 3, 1)),
    ],
)
def test_the_reported_tables_give_their_matrices(shared, capsys, words, expected):
    name, *flags = words.split()
    assert counts(capsys, shared / "reported" / name, *flags) == expected
