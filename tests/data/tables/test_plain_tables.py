"""Plain tables as people and programs save them: the same matrix, and the same bytes back."""

import csv
import gzip
import io
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from misspa_dask._errors import MisspaError

CLEAN = "sample,group,a,b,c\n01005,case,1.50,2,-3e-2\nNA,control,4.25,,6\nSEPT2,case,1234.5,8,9\n"
VALUES = [[1.5, 2, -0.03], [4.25, np.nan, 6], [1234.5, 8, 9]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
WITH_NA = CLEAN.replace(",,", ",NA,")
HEADER, *BODY = CLEAN.splitlines(keepends=True)

SAVED_AGAIN = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.replace("control", "contrôle").encode("cp1252"),
    "shift-jis": CLEAN.replace("control", "対照群の表示").encode("cp932"),
    "gzip under a plain name": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no final line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": WITH_NA.replace(",", " "),
    "aligned": "".join("".join(f"{c:>9}" for c in row.split(",")) + "\n" for row in WITH_NA.split()),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas in quotes": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": EUROPEAN.replace("1234,5", "1.234,5"),
    "thousands spaces": EUROPEAN.replace("1234,5", "1\u00a0234,5"),
    "typeset minus": CLEAN.replace("-3e", "\u22123e"),
    "padding": CLEAN.replace(",", " , "),
    "all in quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "padded quotes": CLEAN.replace("control", ' "a, b" '),
    "line break in a cell": CLEAN.replace("control", '"two\n\nlines, ""quoted"""'),
    "stray quotes": CLEAN.replace("control", '"5 prime').replace("case", '3" end'),
    "empty rows": "\n" + HEADER + "\n" + BODY[0] + ",,,,\n  \n" + "".join(BODY[1:]) + ",,,,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "".join(BODY).replace("\n", ",\n"),
    "trailing separator in the header": HEADER.replace("\n", ",\n") + "".join(BODY),
    "title": "Results, second run\n\n" + CLEAN,
    "padded title": "Results,,,,\n,,,,\n" + CLEAN,
    "export details": "Exported by,the instrument\nVersion,3\n" + CLEAN,
    "comments": "# made, with, some, other, tool\n" + HEADER + "# a note\n" + "".join(BODY),
    "separator line": "sep=;\n" + EUROPEAN,
    "code fence": "```csv\n" + CLEAN + "```\n",
    "group names above": ",,blood,blood,urine\n" + CLEAN,
    "units below": HEADER + ",,mg,mg,g\n" + "".join(BODY),
    "dashes for units": HEADER + ",,-,-,-\n" + "".join(BODY),
    "footnote": CLEAN + "\nValues are means of three runs,,,,\n",
    "row of totals": CLEAN + "Total,,1240.25,10,14.97\n",
    "R's short header": CLEAN.removeprefix("sample,"),
    "R's short header, trailing separators": CLEAN.removeprefix("sample,").replace("\n", ",\n"),
    "empty first column": "".join("," + line for line in [HEADER, *BODY]),
    **{
        gap: CLEAN.replace(",,", f",{gap},")
        for gap in ("NA", "NaN", "#N/A", "null", "n/a", '""', " ", "NONE")
    },
}


@pytest.mark.parametrize("way", SAVED_AGAIN)
def test_a_table_saved_another_way_gives_the_same_matrix(files, way):
    path = files.put(SAVED_AGAIN[way])
    matrix = files.open(path).matrices[0]
    assert_array_equal(matrix.values, VALUES)
    assert list(matrix.samples) == ["01005", "NA", "SEPT2"]
    assert list(matrix.features) == ["a", "b", "c"]
    filled = files.open(files.fill(path, "out.csv")).matrices[0]
    assert_array_equal(filled.values, np.nan_to_num(VALUES, nan=7.25))
    if way not in ("aligned", "gzip under a plain name"):
        assert files.convert(path, "same.csv").read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (CLEAN, CLEAN.replace(",,", ",7.25,")),
        (EUROPEAN, EUROPEAN.replace(";;", ";7,25;")),
        ('id,a,b\r\nx,"1,5",\r\ny,NA,"2,50"', 'id,a,b\r\nx,"1,5","7,25"\r\ny,"7,25","2,50"'),
    ],
)
def test_only_the_gaps_change(files, before, after):
    assert files.fill(files.put(before.encode("utf-16")), "out.csv").read_bytes() == after.encode("utf-16")


def test_gzip_follows_the_outputs_name(files):
    output = files.fill(files.put(CLEAN), "out.csv.gz")
    assert gzip.decompress(output.read_bytes()).decode() == CLEAN.replace(",,", ",7.25,")


@given(
    labels=st.lists(st.text(st.sampled_from('ab ,;"\t\n\r=é表'), max_size=8), min_size=3, max_size=6),
    numbers=st.lists(st.floats(allow_infinity=False), min_size=18, max_size=18),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
)
def test_whatever_the_csv_module_writes_is_read_exactly(files, labels, numbers, separator, quoting):
    labels = [f"s{label}." for label in labels]
    values = np.reshape(numbers, (6, 3))[: len(labels)]
    text = io.StringIO(newline="")
    rows = [[label, *row] for label, row in zip(labels, values.tolist(), strict=True)]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([["id", "a", "b", "c"], *rows])
    matrix = files.read(text.getvalue())
    assert list(matrix.samples) == labels
    assert_array_equal(matrix.values, values)
    assert files.convert(files.folder / "in.csv", "out.csv").read_bytes() == text.getvalue().encode()


@pytest.mark.parametrize(
    ("text", "features", "samples"),
    [
        ("0.5,1.5\n2.5,\n3.5,0.1\n", None, None),
        (",1.5,2\n2.5,7,1\n3.5,0.1,2\n", None, None),
        ("3,1,2\n2,,9\n7,5,3\n", None, None),
        ("s1,0.5,1.5\ns2,2.5,\ns3,3.5,0.1\n", None, ["s1", "s2", "s3"]),
        ("0,1,2\n0.5,0.1,0.7\n0.3,,0.2\n", ["0", "1", "2"], None),
        (",0,1\n0,0.5,0.1\n1,,0.2\n", ["0", "1"], ["0", "1"]),
        ("sample,1100,1102\nx,0.5,0.1\ny,,0.2\n", ["1100", "1102"], ["x", "y"]),
        ("country,2019,2020\nFR,0.5,0.6\nDE,0.4,\n", ["2019", "2020"], ["FR", "DE"]),
        ("# a,b\n1,2\n3,\n", ["# a", "b"], None),
        ("a\n1\nNA\n3\n", ["a"], None),
        ("id;a\nx;1,5\ny;2,5\n", ["a"], ["x", "y"]),
        ("sample,a,b\n31131,1,2\n31132,3,\n", ["a", "b"], ["31131", "31132"]),
        ("code,a,b\n007,1,2\n112,3,\n", ["a", "b"], ["007", "112"]),
        ("Idx,SampleID,a\n1,x,2\n2,y,\n", ["a"], ["x", "y"]),
        ("protein,fat\n1.5,2\n3.5,\n", ["protein", "fat"], None),
        ("a,visit_date,subject_id,LIPID\n1.5,45301,7,2\n,45302,8,3\n", ["a", "LIPID"], None),
        ("a,b,sample\n1,2,x\n3,,y\n", ["a", "b"], ["x", "y"]),
        ("id,chr,pos,a\nx,1,100,0.5\ny,X,200,\n", ["a"], ["x", "y"]),
        ("id,NA,b,b\nx,1,2,3\nx,4,,6\n", ["NA", "b", "b"], ["x", "x"]),
        ("id,a,b\nx,,\ny,1,2\nTotal,7,9\n", ["a", "b"], ["x", "y", "Total"]),
    ],
)
def test_header_and_labels_are_found(files, text, features, samples):
    matrix = files.read(text)
    assert (None if matrix.features is None else list(matrix.features)) == features
    assert (None if matrix.samples is None else list(matrix.samples)) == samples
    assert len(matrix.values) == text.count("\n") - (features is not None)


def test_a_first_row_in_doubt_is_settled_by_the_header_option(files):
    text = "TP53,0.5,0.1\nEGFR,0.3,0.9\nMYC,,0.2\n"
    with pytest.raises(MisspaError, match=r"line 1.*--header 1.*--header none"):
        files.read(text)
    assert files.read(text, header=0).values.shape == (3, 2)
    assert list(files.read(text, header=1).features) == ["0.5", "0.1"]


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ('id,a,b\nx,"1,234",5\ny,7,\n', 1234, 1.234),
        ("id;a;b\nx;1.234;5\ny;7;\n", 1.234, 1234),
        ("id\ta\tb\nx\t1,234\t0.5\ny\t7\t\n", 1234, None),
    ],
)
def test_a_mark_that_may_group_thousands_is_not_guessed(files, text, as_point, as_comma):
    with pytest.raises(MisspaError, match=r"line 2, column 2.*thousands.*--decimal"):
        files.read(text)
    assert files.read(text, decimal=".").values[0, 0] == as_point
    if as_comma:
        assert files.read(text, decimal=",").values[0, 0] == as_comma


def test_names_in_a_code_page_are_decoded_and_the_guess_is_reported(files):
    path = files.put("id;a\nПервый образец;1\nВторой образец;\n".encode("cp1251"))
    document = files.open(path)
    assert document.matrices[0].samples[0] == "Первый образец"
    assert "--encoding" in document.remarks[-1]
    assert files.open(path, encoding="koi8-r").matrices[0].samples[0] == "оЕПБШИ НАПЮГЕЖ"


def test_missing_values_match_by_value_and_by_spelling(files):
    text = "id,a,b,c\nx,-999.0,<lod,0\ny,0.0,2,-999\nz,1,3,0.5\n"
    matrix = files.read(text, missing_values=("-999", "<LOD"))
    assert_array_equal(matrix.values, [[np.nan, np.nan, 0], [0, 2, np.nan], [1, 3, 0.5]])


@pytest.mark.parametrize(
    ("columns", "exclude", "features"),
    [
        (["M*"], [], ["M1", "M2", "M3"]),
        (["M1,M3"], [], ["M1", "M3"]),
        (["1,6-x"], [], ["1,6-x"]),
        (["M2:1,6-x"], ["M3"], ["M2", "1,6-x"]),
        ([], ["age", "#3"], ["M2", "M3", "1,6-x"]),
        (["id", "M1"], [], ["id", "M1"]),
    ],
)
def test_columns_are_chosen_and_the_rest_keep_their_gaps(files, columns, exclude, features):
    path = files.put('id,age,M1,M2,M3,"1,6-x"\n1,,1,2,3,4\n2,30,5,6,7,8\n')
    options = {"columns": tuple(columns), "exclude": tuple(exclude)}
    assert list(files.open(path, **options).matrices[0].features) == features
    assert files.fill(path, "out.csv", **options).read_text() == path.read_text()


def test_samples_in_columns_with_a_row_of_classes(files):
    path = files.put("m/z,s1,s2,s3\nLabel,0,0,1\n70.01,1,,3\n71.5,4,5,6\n")
    matrix = files.open(path, samples_in="columns").matrices[0]
    assert_array_equal(matrix.values, [[1, 4], [np.nan, 5], [3, 6]])
    assert (list(matrix.features), list(matrix.sample_notes["Label"])) == (["70.01", "71.5"], ["0", "0", "1"])
    assert files.fill(path, "out.csv", samples_in="columns").read_text() == path.read_text().replace(
        ",,", ",7.25,"
    )


@pytest.mark.parametrize(
    ("header", "label", "is_doubted"),
    [
        ("gene,x,y", "p", True),
        ("name,GSM1,GSM2", "p", True),
        (",x,y", "ENSG0", True),
        ("sample,x,y", "p", False),
        ("generation,x,y", "p", False),
    ],
)
def test_a_table_that_looks_transposed_is_pointed_out(files, header, label, is_doubted):
    path = files.put(f"{header}\n{label}1,1,2\n{label}2,3,\n")
    assert ("--samples-in columns" in files.open(path).remarks[-1]) == is_doubted
    assert "--samples-in" not in " ".join(files.open(path, samples_in="rows").remarks)


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("a,b\n1,2\n,\n3,4\n", "1 row with no value and no name kept empty"),
        ("id,a,symbol\nv,1,TP53\nw,1,EGFR\nx,2,MYC\ny,3,45170\n", "'symbol' holds 3 words and 1 number"),
        (SAVED_AGAIN["row of totals"], "'Total', sums up the others"),
        (SAVED_AGAIN["units below"], "Rows kept as annotations"),
        (SAVED_AGAIN["title"], "The header is line 3"),
    ],
)
def test_what_is_left_out_of_the_matrix_is_reported(files, text, remark):
    assert remark in " ".join(files.open(files.put(text)).remarks)


def test_a_second_table_beneath_the_first_is_pointed_out(files):
    stacked = files.open(files.put(CLEAN + "\n# Intensities\n" + "".join(BODY)))
    assert "line 6 may be the title of another table" in stacked.warnings[0]
    assert not files.open(files.put(SAVED_AGAIN["footnote"])).warnings


def test_spaces_before_numbers_in_a_text_column_are_no_separators(files):
    text = "site,note,x\n" + "".join(f"north,n {row},{row % 7}\n" for row in range(50))
    assert_array_equal(files.read(text).values[:, 0], np.arange(50) % 7)


def test_numbers_that_name_the_groups_are_an_annotation(files):
    in_rows = files.read("id,batch,a\nx,1,2\ny,2,\n", annotations=("batch", "absent"))
    in_columns = files.read("id,x,y\nbatch,1,2\na,2,\nb,3,4\n", annotations=("batch",), samples_in="columns")
    for matrix in (in_rows, in_columns):
        assert list(matrix.sample_notes["batch"]) == ["1", "2"] and "batch" not in matrix.features
