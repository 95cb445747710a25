"""What must be refused, with the place, the cause and the remedy."""

import gzip

import numpy as np
import pytest

from misspa_dask._data.document import Filled, WriteOptions
from misspa_dask._data.formats.text import text_file
from misspa_dask._data.formats.writing import write_document
from misspa_dask._errors import MisspaError

GOOD = "id,a,b\n" + "".join(f"s{row},{row}.5,2\n" for row in range(5))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            GOOD.replace("3.5", "<LOD"),
            r"line 5, column 2 \('a'\): '<LOD'.*--missing-value '<LOD'.*--exclude a",
        ),
        (GOOD.replace("0.5,2", "<LOD,<LOD"), r"line 2, column 2.*--missing-value"),
        (GOOD.replace(",2\n", ",<LOD\n"), r"line 2, column 3.*--missing-value"),
        (GOOD.replace(",2\n", ",ND\n", 4), r"line 2, column 3.*--missing-value ND"),
        (GOOD.replace(",2\n", ",failed\n", 4), r"line 2, column 3.*--missing-value failed"),
        (GOOD.replace("0.5,2", "lost,failed"), r"line 2, column 2.*--missing-value lost"),
        (GOOD.replace("s0,0.5,2", "blank,failed,failed"), r"line 2, column 2.*--missing-value failed"),
        (GOOD.replace("2.5", "-"), r"line 4, column 2.*--missing-value=-\."),
        ("id,a,b\nw,(1.5),1\nx,(2.5),2\ny,(3.5),3\nz,4,4\n", r"line 2, column 2"),
        ("a,b\n1.5,2\noops,3\n2.5,4\n", r"line 3, column 1.*'oops'"),
        (GOOD.replace("2.5", '"2,5"'), r"line 4, column 2.*decimal point"),
        (GOOD + "id,a,b\n" + "t,1,2\n", r"line 7, column 2"),
        ('id,a,b\n"two\nlines",1,2\nx,3,4\ny,5,?\n', r"line 5, column 3"),
        (GOOD.replace("1.5,2", "1.5"), r"line 3 has 2 cells, but the table has 3"),
        (GOOD.replace("0.5,2", "0.5"), r"line 2 has 2 cells"),
        (GOOD.replace("1.5,2", "1,5,2"), r"line 3 has 4 cells.*separator"),
        ("a,b,c\nx,1,2,3,4\ny,1,2,3,4\n", r"line 1: the header has 3 cells"),
        (GOOD[:-4], r"line 6 has 2 cells.*cut off"),
        (GOOD + 's5,1,"2', r"line 7.*cut off"),
        (gzip.compress(GOOD.encode(), mtime=0)[:-12], r"cut off or damaged"),
        (GOOD.encode("utf-16")[:-1], r"not valid utf-16-le, or is cut off"),
        ("", r"is empty"),
        ("\n \n", r"is empty"),
        ("id,a,b\n", r"no rows"),
        ("id,group\nx,case\ny,control\n", r"no column of numbers"),
        (b"PK\x03\x04" + bytes(50), r"workbook"),
        (bytes(500), r"not a text table"),
    ],
)
def test_a_faulty_table_is_refused(files, content, message):
    with pytest.raises(MisspaError, match=message):
        files.read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ("aa",)}, r"no column 'aa'\. It has 'a'"),
        ({"columns": ("id",)}, r"line 2, column 1"),
        ({"exclude": ("*",)}, r"no column of numbers"),
        ({"variables": ("a",)}, r"--var does not apply.*--columns"),
        ({"sample_dim": "a"}, r"--sample-dim does not apply.*--samples-in"),
        ({"encoding": "latin-99"}, r"no encoding"),
        ({"header": 50}, r"line 50 is empty"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(files, options, message):
    with pytest.raises(MisspaError, match=message):
        files.read(GOOD, **options)


def test_a_column_is_judged_on_all_its_cells_and_not_on_the_first(files, little_memory):
    def table(cell):
        return "id,a,b\n" + "".join(f"s{row},1,{cell(row)}\n" for row in range(2000))

    late_comments = files.read(table(lambda row: "repeated" if row > 1500 else ""))
    assert list(late_comments.features) == ["a"]
    assert late_comments.sample_notes["b"][-1] == "repeated"
    for cell, line in [
        (lambda row: "pending" if row < 1000 else "1.5", 2),
        (lambda row: "<LOD" if row == 1900 else "1.5", 1902),
        (lambda row: {900: "lost", 1900: "1.5"}.get(row, ""), 902),
    ]:
        with pytest.raises(MisspaError, match=rf"line {line}, column 3.*--missing-value"):
            files.read(table(cell))
    assert files.values(files.read(table(lambda row: '"2,5"' if row == 1999 else "3")))[-1, 1] == 2.5


def test_an_endless_line_is_refused(files, monkeypatch):
    monkeypatch.setattr(text_file, "MAX_LINE", 2**20)
    with pytest.raises(MisspaError, match=r"line 2: the line is longer than the limit of 1\.00 MiB"):
        files.read("a,b\n" + "1," * 2**21)


def test_a_file_that_expands_without_measure_is_refused(files, monkeypatch):
    monkeypatch.setattr(text_file, "FREE_EXPANSION", 2**20)
    with pytest.raises(MisspaError, match="expands to more than 500 times"):
        files.read(gzip.compress(b"1,2\n" * 2**22), "in.csv.gz")


def test_an_input_that_changes_during_the_work_leaves_no_output(files):
    document = files.open(files.put(GOOD))
    files.put(GOOD + "s5,1,2\n")
    with pytest.raises(MisspaError, match="was changed"):
        write_document(document, str(files.folder / "out.csv"), [Filled(np.ones((5, 2)))], WriteOptions())
    assert [path.name for path in files.folder.iterdir()] == ["in.csv"]


@pytest.mark.parametrize("name", ["in.xlsx", "in.parquet", "in.npy"])
@pytest.mark.parametrize("share", [0, 0.5, 0.98])
def test_a_binary_file_that_is_cut_off_is_refused(files, name, share):
    content = files.convert(files.put(GOOD), name).read_bytes()
    with pytest.raises(MisspaError, match=name):
        files.read(content[: int(len(content) * share)], name)


def test_an_absent_input_and_an_unknown_ending_are_named(files):
    with pytest.raises(MisspaError, match=r"absent\.csv does not exist"):
        files.open(files.folder / "absent.csv")
    with pytest.raises(MisspaError, match=r"out\.json does not say which format.*\.parquet"):
        files.fill(files.put(GOOD), "out.json")
