"""Writing a codebook, reading it back in every form, and refusing one that does not fit."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import misspa_dask
from misspa_dask import AutoImputer, MissPA, MisspaError, MisspaWarning, codebook, impute
from misspa_dask._cli.main import main
from misspa_dask._codebook.book import Codebook
from misspa_dask._data.codebook_files import read_codebook
from misspa_dask._execution.job import Job
from tests.support.cohort import BOOK, cohort

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
QUICK = MissPA(0.01, tol=0.02)


def odd_table(n=80):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    table = pd.DataFrame({
        "=1+1": x,
        " crp [mg/l]": np.exp(1.5 * x + rng.normal(size=n)),
        "007": rng.poisson(20, n),
        "NA": (x > 0) * 1.0,
        "size": pd.Categorical(rng.choice(["s", "m", "l"], n), ["s", "m", "l", "xl"], ordered=True),
        "a*": rng.choice(["-", "x|y", "1,2"], n),
        "flag": pd.array(x > 1, "boolean"),
    })  # fmt: skip
    return table.mask(rng.random(table.shape) < 0.1).assign(site=["a", "b"] * (n // 2))


@pytest.mark.parametrize(
    ("method", "options", "shape"),
    [
        ("auto", {"categorical": True}, lambda table: table),
        (QUICK, {}, lambda table: table),
        (QUICK, {"categorical": ["size", "NA"], "groups": "site", "min_value": -1.1}, lambda table: table),
        (QUICK, {"scale": {" crp [mg/l]": "log"}, "lower_limit": {"007": 12}}, lambda table: table),
        (QUICK, {"categorical": True, "missing_values": ["007=20"]}, lambda table: table.set_index("site")),
        (QUICK, {"categorical": True}, lambda table: table.iloc[:, :4].to_numpy(np.float32)),
        (QUICK, {"sample_dim": "columns"}, lambda table: table.iloc[:, :4].T),
        (QUICK, {"categorical": True}, lambda table: table.iloc[:, [0, 2, 3, 5]].to_xarray()),
        (QUICK, {}, lambda table: table.iloc[:, :4].set_axis(["a", "a", "", "b"], axis=1)),
    ],
)
def test_an_unedited_codebook_changes_nothing(tmp_path, method, options, shape):
    data, fit = shape(odd_table()), {"groups": options.get("groups")}
    book = codebook(data, method, destination=tmp_path / "book.csv", **options)
    assert read_codebook(tmp_path / "book.csv") == read_codebook(book)
    settings = {name: value for name, value in options.items() if name != "groups"}
    plain = (AutoImputer() if method == "auto" else MissPA(0.01, tol=0.02)).set_params(**settings)
    # The codebook alone carries what the options said of the columns.
    alone = type(plain)(**plain.get_params()).set_params(
        codebook=book, categorical=False, min_value=None, scale=None
    )
    results = [(one.fit_transform(data, **fit), one.draw(data, 1)) for one in (plain, alone)]
    for ours, theirs in zip(*results, strict=True):
        assert ours.equals(theirs) if hasattr(ours, "equals") else np.array_equal(ours, theirs)


@pytest.mark.parametrize(("ending", "form"), [("csv", "xlsx"), ("parquet", "csv")])
def test_the_command_writes_one_that_changes_nothing(tmp_path, monkeypatch, ending, form):
    monkeypatch.chdir(tmp_path)
    table = odd_table().assign(id=range(80))
    getattr(table, f"to_{ending}")(source := f"in.{ending}", index=False)
    flags = ["--categorical", "--method", "misspa", "--ridge", "0.01", "--exclude", "NA", "-q"]
    assert main(["codebook", source, f"book.{form}", *flags]) == 0
    assert main(["impute", source, "plain.csv", *flags]) == 0
    assert main(["impute", source, "same.csv", "--codebook", f"book.{form}", *flags]) == 0
    assert (tmp_path / "same.csv").read_bytes() == (tmp_path / "plain.csv").read_bytes()
    assert list(read_codebook(f"book.{form}").entries) == [name.strip() for name in table]
    if form == "xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook("book.xlsx").active["A"]} == {"s"}
    else:
        assert "\n'=1+1," in (tmp_path / "book.csv").read_text()


def test_it_shows_its_guesses_and_takes_corrections():
    table = odd_table(400)
    book = codebook(table, categorical=True)
    assert book.kind.tolist() == [
        "number",
        "number",
        "count",
        "ordered",
        "ordered",
        "level",
        "level",
        "level",
    ]
    assert book.levels["size"] == "s|m|l"
    assert f"guessed {book.scale.iloc[1]}:" in book.why.iloc[1]
    book.loc["007", "kind"], book.loc["=1+1", "min_value"] = "number", 0.5
    book.loc["a*", ["kind", "levels", "missing"]] = ["ordered", "x\\|y|-|1,2|never seen", "-"]
    imputer = MissPA(0.01, codebook=book).fit(table)
    draw = imputer.draw(table, 1).loc[0]
    assert imputer.levels_["a*"] == ["x|y", "1,2", "never seen"]
    assert set(draw["a*"]) == {"x|y", "1,2"}
    assert (draw["007"] % 1).any()
    assert draw["=1+1"][table["=1+1"].isna()].min() == 0.5


def test_a_column_has_its_own_marks_in_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{k},{k % 9 - 1},{6 + k % 3},{20 + k % 7}" for k in range(40)] + ["40,-1,-1,Refused"]
    (tmp_path / "in.csv").write_text("\n".join(["id,score,sleep,age", *rows]))
    flags = ["--missing-value", "sleep=-1", "--missing-value", "age=refused", "-q"]
    assert main(["impute", "in.csv", "out.csv", "--method", "misspa", *flags]) == 0
    assert main(["convert", "in.csv", "out.parquet", *flags]) == 0
    _, score, sleep, age = pd.read_csv("out.csv").iloc[-1]
    assert (score, 6 < sleep < 8, 20 < age < 26) == (-1, True, True)
    assert pd.read_parquet("out.parquet").iloc[-1].isna().tolist() == [False, False, True, True]
    book = {"age": {"missing": "refused"}, "sleep": {"missing": -1}}
    assert impute(pd.read_csv("in.csv", index_col=0), "misspa", codebook=book).age[40] == pytest.approx(age)


def test_a_column_predicts_without_being_filled(tmp_path):
    table = cohort()[0][["age", "height", "weight"]]
    table.to_csv(tmp_path / "in.csv", index=False)
    book = {"*": {"role": "use"}, "weight": {"role": "fill"}}
    misspa_dask.impute_file(tmp_path / "in.csv", tmp_path / "out.csv", QUICK, columns="weight", codebook=book)
    filled = pd.read_csv(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(filled, table.assign(weight=impute(table, QUICK).weight))


@pytest.mark.parametrize("ending", ["csv", "parquet", None])
def test_a_mark_for_all_columns_that_matches_nothing_is_warned_of(tmp_path, ending):
    table, marks = cohort(60)[0], {"missing_values": [-1, -999, -3.0, 0.5]}
    with pytest.warns(MisspaWarning, match=r"match nothing: '-999(\.0)?', '0.5'\."):
        if ending:
            getattr(table, f"to_{ending}")(tmp_path / f"in.{ending}")
        codebook(tmp_path / f"in.{ending}" if ending else table, QUICK, **marks)


def test_what_finds_nothing_to_act_on_is_warned_of():
    table = cohort(100)[0]
    book = {"sleep": {"missing": [-1, -2]}, "age": {"missing": -1}, "cigs": {"only_if": "sleep > 50"}}
    with pytest.warns(MisspaWarning) as caught:
        impute(table, QUICK, codebook=book | {"tried": {"missing": "no"}})
    said = " ".join(str(one.message) for one in caught)
    assert "match nothing: -1 in 'age', -2 in 'sleep'." in said
    assert "'sleep > 50' holds in none" in said
    assert "marks of 'tried' do nothing" in said


@pytest.mark.parametrize(
    ("book", "options", "message"),
    [
        ({"slep": {"missing": -1}}, {}, "names 'slep', which matches no column. Did you mean 'sleep'"),
        ({"z*": {"role": "keep"}}, {}, "matches no column"),
        ({"sleep": {"mising": -1}}, {}, "unknown field 'mising'. Did you mean missing"),
        ({"sleep": {"role": "skip"}}, {}, "'skip' is none of fill, use, keep"),
        ({"sleep": {"only_if": "ages > 1"}}, {}, "names 'ages'"),
        ({"cigs": {"only_if": "smoker == 'Yes'"}}, {}, "compared with 'Yes' holds only"),
        ({"bmi": {"formula": "weight"}, "weight": {"formula": "bmi"}}, {}, "go in a circle"),
        ({"obese": {"formula": "where(bmi > 30, 'y', 'no')"}}, {}, "gives 'y', and its levels"),
        ({"smoker": {"levels": ["yes", "maybe"]}}, {}, "holds 'no', and the codebook"),
        ({"smoker": {"kind": "ordered"}}, {}, "order of 'smoker' is not known"),
        ({"smoker": {"kind": "level", "scale": "log"}}, {}, "field scale, which its kind"),
        ({"smoker": {"kind": "number"}}, {}, "text for a number"),
        (
            {"age": {"min_value": 1}},
            {"min_value": {"age": 2}},
            "min_value 1.0, which clashes with min_value=2",
        ),
        ({"a*": {"scale": "linear"}}, {"scale": "log"}, "clashes with scale=log"),
        ({"sleep": {"kind": "count"}}, {"categorical": ["sleep"]}, "clashes with categorical"),
        ({"sleep": {"role": "fill"}}, {"groups": "sleep"}, "clashes with groups"),
        (None, {"missing_values": "slep=-1"}, "names 'slep'"),
        ("absent.csv", {}, "does not exist"),
        (["sleep"], {}, "codebook must be"),
    ],
)
def test_a_mistake_is_named(book, options, message):
    with pytest.raises(MisspaError, match=message):
        impute(cohort(60)[0], QUICK, codebook=book, **options)


@pytest.mark.parametrize(
    "content",
    [
        "column,missing,min_value,only_if\nsleep,-1|97..99,0.5,x == 'a'\n",
        "\ufeffMy study;;;\r\n;;;\r\nColumn;Missing;Min value;Only if\r\n"
        " sleep ;-1, 97..99;0,5;x == 'a'\r\n;;;\r\n",
        "column\tmissing\nsleep\t\u22121|97..99\ncolumn\tmin_value\tonly_if\nsleep\t5E-01\tx == 'a'\n",
    ],
)
def test_a_spreadsheet_may_save_it_its_own_way(tmp_path, content):
    (tmp_path / "book.csv").write_text(content, "utf-8")
    book = read_codebook(tmp_path / "book.csv")
    assert book.marks("sleep").spans == [(-1, -1), (97, 99)]
    assert (book.says("sleep", "min_value"), book.says("sleep", "only_if")) == (0.5, "x == 'a'")


@pytest.mark.parametrize(
    "line", ['a,"7,9",', "a,09-Jul,", "a,97-99,", 'a,,"1,500"', "a,7,9,99", ",7,", "a,9 999,", "a,,inf"]
)
def test_an_ambiguous_cell_is_refused_with_its_line(tmp_path, line):
    (tmp_path / "book.csv").write_text(f"column,missing,max_value\n{line}\n")
    with pytest.raises(MisspaError, match="line 2"):
        read_codebook(tmp_path / "book.csv")


def test_a_name_comes_before_a_pattern_and_a_later_pattern_first():
    book = read_codebook({"g7": {"min_value": 7}, "g*": {"min_value": 0}, "g1*": {"min_value": 1}})
    names = [f"g{j}" for j in range(20)]
    found = {value: places.tolist() for value, places in book.by_value(names, "min_value").items()}
    assert (found[7], found[1]) == ([7], [1, *range(10, 20)])
    assert all(book.says(names[j], "min_value") == value for value in found for j in found[value])
    assert Codebook().by_value(names, "role") == {}


@pytest.mark.parametrize("in_memory", [True, False])
def test_a_changed_codebook_resumes_no_checkpoint(tmp_path, monkeypatch, in_memory):
    monkeypatch.chdir(tmp_path)
    table = cohort(60)[0]
    table.to_csv("in.csv", index=False)
    codebook(table, QUICK, codebook=BOOK, destination="book.csv")

    def job(**options):
        if in_memory:
            return impute(table, QUICK, codebook="book.csv", checkpoint="steps", **options)
        return misspa_dask.impute_file("in.csv", "out.csv", QUICK, codebook="book.csv", **options)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "fit_windows", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            job()
    before = (book := tmp_path / "book.csv").read_text()
    book.write_text(before.replace("-1|-3", "-1"))
    with pytest.raises(MisspaError, match=r"other|another|differ"):
        job(resume=True)
    book.write_text(before.replace("gaps", "holes"))
    assert len(job(resume=True))
