"""Rows of limits, cells beyond a limit, and categorical columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from misspa_dask._data.document import Filled, WriteOptions
from misspa_dask._data.formats.writing import write_document
from misspa_dask._data.levels.choice import Categorical
from misspa_dask._errors import MisspaError
from misspa_dask._kinds.description import Levels

NAN = np.nan
HEADER, SAMPLES = "sample,a,b\n", "s1,1.5,~\nLLOQ_1,2.5,3\ns3,3.5,4\n"


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "LOD,0.5,\n" + SAMPLES,
        "Limit of detection,0.5,\n" + HEADER + SAMPLES,
        HEADER + SAMPLES + ",,\nLOD (mg/L),0.5,NA\nMissing Data freq.,0%,\n",
        HEADER + "Unit,mg,g\nSuccess %,1,\nGroup,Lipids,\n" + SAMPLES + "LLOQ,<0.5,\n",
        HEADER + SAMPLES + "Plate LOD,0.5,\nPlate LOD,0.25,\nLLOQ,0.9,\n",
        "sample,well,time,a,b\n,,LOD,0.5,\ns1,1,am,1.5,~\nLLOQ_1,,am,2.5,3\ns3,3,pm,3.5,4\n",
        (HEADER + SAMPLES + "LOD,0.5,\n").replace(",", ";").replace(".", ","),
    ],
)
def test_rows_of_limits_are_no_samples_and_keep_their_values(files, text):
    path = files.put(text.replace("~", ""))
    document = files.open(path)
    assert_array_equal(document.matrices[0].values, [[1.5, NAN], [2.5, 3], [3.5, 4]])
    assert document.matrices[0].limits is None and "--read-limits" in " ".join(document.remarks)
    assert_array_equal(files.open(path, read_limits=True).matrices[0].limits.lower, [0.5, NAN])
    assert files.fill(path, "out.csv", 7).read_text() == text.replace("~", "7")


def test_numbered_samples_and_a_column_of_lod_scores_are_read_rightly(files):
    assert list(files.read("id,a\n101,1\n102,\nLOD,0.5\n").samples) == ["101", "102"]
    assert list(files.read("LOD,a,b\n3.5,1,2\n4.5,,3\n").features) == ["LOD", "a", "b"]


@pytest.mark.parametrize("is_turned", [False, True])
def test_cells_beyond_a_limit_are_read_on_request(files, little_memory, is_turned):
    rows = [
        ["LOD", 0.1, 0.2],
        ["LLOQ", 0.3, 0.4],
        ["ULOQ", 90, ""],
        *([f"s{at}", 1.5, 2.5] for at in range(400)),
    ]
    marks = {(0, 0): "<0.5", (7, 1): "<LOD", (300, 1): "< LLOQ", (398, 0): ">ULOQ", (399, 1): ">1e3"}
    for (sample, feature), mark in marks.items():
        rows[3 + sample][1 + feature] = mark
    table = pd.DataFrame(rows, columns=["id", "a", "b"])
    path = files.put((table.T if is_turned else table).to_csv(index=is_turned, header=not is_turned))
    options = {"samples_in": "columns" if is_turned else None}
    with pytest.raises(MisspaError, match="--read-limits"):
        files.open(path, **options)
    matrix = files.open(path, read_limits=True, **options).matrices[0]
    limits, cells = matrix.limits, matrix.limits.cells
    assert_array_equal([limits.lower, limits.upper], [[0.1, 0.2], [90, NAN]])
    order = np.argsort(cells.rows)
    assert_array_equal(np.c_[cells.rows, cells.columns][order], list(marks))
    assert_array_equal(np.argwhere(np.isnan(files.values(matrix))), list(marks))
    assert_array_equal(cells.limits[order], [0.5, NAN, 0.4, NAN, 1000])
    assert list(cells.above[order]) == [False, False, False, True, True]
    written = files.fill(path, "out.csv", read_limits=True, **options).read_text()
    assert written.count("7.25") == 5 and "<" not in written


COHORT = (
    '"id";"pain";"age";"smokes";"stage";"seen";"dose"\n'
    '"p1";"None";41,5;1;2;2020-01-01;0,5\n"p2";NA;;0;3a;2020-01-02;1,50\n"p3";"mild; brief";60;;2;;\n'
    '"p4";"None";55;1;;2020-01-01;0,5\n'
)


def write(files, path, codes, **options):
    document = files.open(path, **options)
    values = files.values(document.matrices[0])
    result = Filled(np.where(np.isnan(values), codes, values), mask=np.isnan(values))
    write_document(document, str(files.folder / "out.csv"), [result], WriteOptions(overwrite=True))
    return (files.folder / "out.csv").read_text()


def test_categories_are_read_as_codes_and_written_in_their_own_spelling(files):
    path, options = files.put(COHORT), {"categorical": Categorical(("pain", "smokes", "stage", "dose"))}
    matrix = files.open(path, **options).matrices[0]
    assert {at: levels.labels for at, levels in matrix.levels.items()} == {
        0: ("None", "mild; brief"), 2: ("0", "1"), 3: ("2", "3a"), 4: ("0.5", "1.5")
    }  # fmt: skip
    assert_array_equal(
        matrix.values, [[0, 41.5, 1, 0, 0], [NAN, NAN, 0, 1, 1], [1, 60, NAN, 0, NAN], [0, 55, 1, NAN, 0]]
    )
    expected = (
        COHORT.replace("NA;;", '"None";7,5;').replace("60;;2;;", "60;1;2;;1,50").replace("1;;", "1;3a;")
    )
    assert write(files, path, [0, 7.5, 1, 1, 1], **options) == expected
    assert (files.folder / "out.mask.csv").read_text().splitlines()[2] == '"p2";1;1;0;0;2020-01-02;0'


def test_the_columns_that_stay_out_are_named(files):
    path = files.put(COHORT.replace("3a", "3"))
    assert "--categorical" in " ".join(files.open(path).remarks)
    document = files.open(path, categorical=Categorical(True), exclude=("dose",))
    assert [document.matrices[0].features[at] for at in document.matrices[0].levels] == [
        "pain",
        "smokes",
        "stage",
    ]
    assert "'seen' (dates or times)" in " ".join(document.remarks)
    with pytest.raises(MisspaError, match="'sex', which is not a column"):
        files.open(path, categorical=Categorical(("sex",)))


def test_a_fits_levels_keep_their_codes_and_can_be_written_where_the_file_lacks_them(files):
    fitted = {"sex": Levels(("f", "m")), "site": Levels(("A", "B"))}
    path = files.put("id,sex,site,x\np,m,,1\nq,,,2\nr,d,,3\n")
    assert_array_equal(
        files.open(path, categorical=Categorical(fitted=fitted)).matrices[0].values[:, 0], [1, NAN, 2]
    )
    written = write(files, path, [0, 1, 0], categorical=Categorical(fitted=fitted))
    assert written == "id,sex,site,x\np,m,B,1\nq,f,B,2\nr,d,B,3\n"


def test_levels_are_gathered_from_every_block(files, little_memory):
    site = ["north"] * 1500 + ["", "south", "south"]
    table = pd.DataFrame({"site": site, "note": [f"n {at}" for at in range(1503)], "x": np.arange(1503) % 7})
    path = files.put(table.to_csv(index=False))
    matrix = files.open(path, categorical=Categorical(True)).matrices[0]
    assert matrix.levels == {0: Levels(("north", "south"))}
    assert_array_equal(files.values(matrix)[-4:, 0], [0, NAN, 1, 1])
    assert write(files, path, 1, categorical=Categorical(True)) == path.read_text().replace("\n,", "\nsouth,")
