"""The flags for reading, through the command itself."""

import numpy as np
import pandas as pd
import pytest

from misspa_dask._cli.main import build_parser, main


def test_impute_fills_a_european_table_and_changes_nothing_else(files):
    x = np.random.default_rng(0).normal(size=30)
    cells = [[f"{value:.4f}".replace(".", ",") for value in row] for row in (x, 2 * x + 1, -x)]
    cells[1][4], cells[2][7] = "-999", "<LOD"
    rows = [
        ["Gène", *(f"s{index}" for index in range(30))],
        *([f"g{at}", *row] for at, row in enumerate(cells)),
    ]
    path = files.put("".join(";".join(row) + "\r\n" for row in [["Résultats"], *rows]).encode("cp1252"))
    flags = ["--samples-in", "columns", "--missing-value", "-999", "--missing-value", "<LOD"]
    assert main(["impute", str(path), str(files.folder / "out.csv"), "--method", "misspa", *flags]) == 0
    title, *lines = (
        (files.folder / "out.csv").read_bytes().decode("cp1252").removesuffix("\r\n").split("\r\n")
    )
    after = [line.split(";") for line in lines]
    fills = [float(after[row][column].replace(",", ".")) for row, column in ((2, 5), (3, 8))]
    assert fills == pytest.approx([2 * x[4] + 1, -x[7]], abs=0.02)
    after[2][5], after[3][8] = "-999", "<LOD"
    assert (title, after) == ("Résultats", rows)


def test_the_dialect_can_be_named(files):
    path = files.put("a:1,234:5\nb:7:\n".encode("utf-16-le"), "in.dat")
    flags = ["--separator", ":", "--decimal", "comma", "--header", "none", "--encoding", "utf-16"]
    assert main(["convert", str(path), str(files.folder / "out.parquet"), *flags]) == 0
    table = pd.read_parquet(files.folder / "out.parquet").set_index("sample")
    np.testing.assert_array_equal(table.loc[["a", "b"]], [[1.234, 5], [7, np.nan]])


def test_storage_options_take_json_and_are_never_repeated(capsys):
    words = ["anon=true", "secret=123", 'client_kwargs={"region_name": "x"}']
    args = build_parser(["inspect"]).parse_args(["inspect", "in", *(f"--storage-option={w}" for w in words)])
    expected = {"anon": True, "secret": "123", "client_kwargs": {"region_name": "x"}}
    assert args.storage_option == expected
    assert main(["inspect", "in", "--storage-option", "hunter2"]) == 1
    assert "hunter2" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("gap", "flags"),
    [
        ("1e999", ["--infinite", "missing"]),
        ("-9.0", ["--missing-value", "-9"]),
        ("<0.5", ["--missing-value", "<0.5"]),
    ],
)
def test_a_gap_that_ends_in_a_digit_is_filled(files, gap, flags):
    rows = [f"s{i},{i + 0.5},{gap if i == 7 else 2 * i + 1.0}\n" for i in range(30)]
    path = files.put("".join(["name,a,b\n", *rows]))
    assert main(["impute", str(path), str(files.folder / "out.csv"), "--method", "misspa", *flags]) == 0
    assert pd.read_csv(files.folder / "out.csv").b[7] == pytest.approx(15, abs=0.01)
