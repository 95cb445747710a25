"""Arrow and Polars tables. The oracle is the same table in pandas, and the table that went in."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import misspa_dask
from misspa_dask import MissPA, MisspaError, MissPALasso

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")

ROWS = 120
KINDS = {
    "polars": lambda frame: frame,
    "arrow": lambda frame: pa.concat_tables([frame[:50].to_arrow(), frame[50:].to_arrow()]),
    "batch": lambda frame: frame.rechunk().to_arrow().to_batches()[0],
}
every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
each_library = pytest.mark.parametrize("make", [KINDS["polars"], KINDS["arrow"]], ids=["polars", "arrow"])
NUMBERS, LEVELS = ["weight", "dose", "visits", "age"], ["site", "grade", "arm", "smokes"]


def as_polars(table):
    return table if isinstance(table, pl.DataFrame) else pl.from_arrow(table)


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(ROWS, 1)) + 0.4 * rng.normal(size=(ROWS, 8))

    def column(values, dtype):
        return pl.Series([None if rng.random() < 0.1 else value for value in values.tolist()], dtype=dtype)

    grades = ["low", "middle", "high", "unused"]
    return pl.DataFrame(
        {
            "name": [f"p{row}" for row in range(ROWS)],
            "weight": column(70 + 9 * latent[:, 0], pl.Float64),
            "dose": column(latent[:, 1], pl.Float32),
            "visits": column(np.rint(20 + 4 * latent[:, 2]).astype(int), pl.Int32),
            "age": pl.Series(np.rint(50 + 9 * latent[:, 3]), dtype=pl.UInt8),
            "site": column(np.where(latent[:, 4] > 0, "north", "süd"), pl.String),
            "grade": column(np.array(grades)[np.digitize(latent[:, 5], [-0.5, 0.5])], pl.Enum(grades)),
            "arm": column(np.where(latent[:, 6] > 0, "a", "b"), pl.Categorical),
            "smokes": column(latent[:, 7] > 0, pl.Boolean),
            "seen": pl.Series([datetime.datetime(2020, 1, 1), None] * (ROWS // 2)).dt.replace_time_zone(
                "UTC"
            ),
            "scores": [[1, 2], None] * (ROWS // 2),
            "nested": [{"a": 1}] * ROWS,
            "image": [b"\xff%d" % row for row in range(ROWS)],
        }
    )


@pytest.fixture(scope="module")
def fitted(cohort):
    return MissPA(categorical=True).fit(cohort.to_pandas())


@every_kind
def test_a_table_comes_back_with_its_types_and_the_fills_that_pandas_gets(cohort, fitted, make):
    given = make(cohort)
    filled = misspa_dask.impute(given, "misspa", categorical=True)
    assert type(filled) is type(given)
    assert [name for name in cohort.columns if not filled[name].equals(given[name])] == [
        *NUMBERS[:3],
        *LEVELS,
    ]
    if not isinstance(given, pl.DataFrame):
        assert filled.schema == given.schema.set(3, pa.field("visits", pa.float64()))
    filled, expected = as_polars(filled), fitted.transform(cohort.to_pandas())
    assert filled.schema == {**cohort.schema, "visits": pl.Float64}
    for name in NUMBERS + LEVELS:
        observed = cohort[name].is_not_null()
        assert filled[name].filter(observed).to_list() == cohort[name].drop_nulls().to_list()
    np.testing.assert_allclose(filled[NUMBERS], expected[NUMBERS], rtol=1e-5)
    assert filled[LEVELS].to_dict(as_series=False) == expected[LEVELS].to_dict("list")


@every_kind
def test_errors_masks_probabilities_and_draws_are_tables_too(cohort, fitted, make):
    given, frame = make(cohort), cohort.to_pandas()
    errors, mask = fitted.standard_error(given), fitted.filled_mask(given)
    probabilities, draws = fitted.level_probabilities(given)["grade"], fitted.draw(given, 2)
    assert {type(own) for own in (errors, mask, probabilities, *draws)} == {type(given)}
    pd.testing.assert_frame_equal(as_polars(errors).to_pandas(), fitted.standard_error(frame))
    assert_frame_equal(as_polars(mask), cohort.select(pl.col(NUMBERS + LEVELS).is_null()))
    assert as_polars(probabilities).columns == ["low", "middle", "high"]
    np.testing.assert_allclose(as_polars(probabilities), fitted.level_probabilities(frame)["grade"])
    expected = fitted.draw(frame, 2)
    for number, draw in enumerate(map(as_polars, draws)):
        assert draw.schema == {**cohort.schema, "visits": pl.Float64}
        assert draw["grade"].to_list() == expected.loc[number, "grade"].tolist()
        np.testing.assert_allclose(draw["weight"], expected.loc[number, "weight"])


@each_library
def test_numbers_alone_give_an_array_unless_a_table_is_asked_for(cohort, make, tmp_path):
    given = make(cohort.select(NUMBERS))
    model = MissPA().fit(given)
    results = model.transform(given), model.standard_error(given), model.draw(given, 1)
    assert {type(own) for own in results} == {np.ndarray}
    model.set_params(as_frame=True).save(tmp_path / "model.zarr")
    for table in (
        misspa_dask.load(tmp_path / "model.zarr").transform(given),
        misspa_dask.impute(given, "misspa", as_frame=True),
    ):
        assert type(table) is type(given)
        assert as_polars(table).dtypes == [pl.Float64, pl.Float32, pl.Float64, pl.UInt8]
        np.testing.assert_allclose(as_polars(table), results[0], rtol=1e-6)


@each_library
def test_text_passes_through_and_a_mark_that_is_left_missing_is_null(cohort, make):
    given = cohort.select("site", *NUMBERS, none=pl.lit(None, pl.Int16), cost=decimal.Decimal("0.10"))
    given = given.with_columns(pl.col("weight").fill_null(np.nan), pl.col("visits").fill_null(-9))
    filled = as_polars(misspa_dask.impute(make(given), "misspa", missing_values=-9, max_sample_missing=0.2))
    assert_frame_equal(filled.drop("visits"), given.drop("visits"))
    assert filled["visits"].null_count() == cohort["visits"].null_count()


@each_library
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_set_output_keeps_text_and_gives_the_order_of_the_fit(cohort, make, output):
    given = cohort.select("name", *NUMBERS)
    model = MissPA(add_indicator=True).set_output(transform=output).fit(make(given))
    filled = model.transform(make(given[:, ::-1]))
    assert type(filled).__module__.startswith(output)
    assert list(filled.columns) == model.get_feature_names_out().tolist()
    assert list(filled["name"]) == list(given["name"])
    assert list(filled["missingindicator_dose"]) == list(given["dose"].is_null())
    np.testing.assert_allclose(filled["weight"], MissPA().fit_transform(given.to_pandas())["weight"])


@each_library
def test_groups_a_path_and_a_long_table(cohort, make):
    given = cohort.select(*NUMBERS, batch=pl.int_range(ROWS) % 2)
    filled = as_polars(misspa_dask.impute(make(given), "misspa", groups="batch"))
    np.testing.assert_allclose(filled, misspa_dask.impute(given.to_pandas(), "misspa", groups="batch"), 1e-6)
    (step,) = MissPALasso(as_frame=True).path(make(given), [0.1])
    assert type(step) is type(make(given)) and not as_polars(step)["dose"].has_nulls()

    long = cohort.select("name", *NUMBERS).unpivot(index="name").cast({"variable": pl.Categorical})
    for table, add_rows in ((long, False), (long.drop_nulls(), True)):
        how = {"long": ("name", "variable", "value"), "add_rows": add_rows}
        filled = as_polars(misspa_dask.impute(make(table), "misspa", **how))
        assert filled.schema == long.schema and len(filled) == len(long)
        np.testing.assert_allclose(
            filled["value"], misspa_dask.impute(table.to_pandas(), "misspa", **how).value
        )


@each_library
def test_a_codebook_and_subjects_act_as_they_do_on_pandas(cohort, make):
    given = cohort.select(*NUMBERS, *LEVELS, person=pl.int_range(ROWS) // 4)
    given = given.with_columns(pl.col("visits").fill_null(-9), pl.col("site").fill_null("refused"))
    book = {"visits": {"missing": -9}, "site": {"missing": "refused"}, "dose": {"only_if": "site == 'north'"}}
    how = {"categorical": True, "codebook": book | {"weight": {"role": "use"}}, "subjects": "person"}
    filled = as_polars(misspa_dask.impute(make(given), "misspa", **how))
    expected = misspa_dask.impute(given.to_pandas(), "misspa", **how)
    np.testing.assert_allclose(filled[NUMBERS], expected[NUMBERS], rtol=1e-5)
    assert filled["site"].to_list() == expected.site.tolist() and set(filled["site"]) == {"north", "süd"}
    assert filled["weight"].equals(given["weight"]) and filled["dose"].has_nulls()


def test_a_table_from_pandas_goes_back_with_its_index_and_unrounded_fills(cohort):
    frame = cohort.select("name", *NUMBERS).to_pandas().astype({"visits": "Int64"}).set_index("name")
    filled = misspa_dask.impute(pa.Table.from_pandas(frame), "misspa").to_pandas()
    pd.testing.assert_frame_equal(filled, misspa_dask.impute(frame, "misspa").astype({"visits": float}))


def test_types_that_only_one_library_has_pass_through(cohort):
    things = pl.Series([object()] * ROWS, dtype=pl.Object)
    filled = misspa_dask.impute(cohort.select(NUMBERS).with_columns(things=things), "misspa")
    assert filled["things"].to_list() == things.to_list() and not filled["dose"].has_nulls()
    table = cohort.select(*NUMBERS, "site").to_arrow()
    table = table.cast(table.schema.set(4, pa.field("site", pa.string_view())))
    site = misspa_dask.impute(table, "misspa", categorical=True)["site"]
    assert site.type == pa.string_view() and not site.null_count


def test_polars_gives_times_to_numpy_as_numbers_so_a_warning_names_the_remedy(cohort):
    given = cohort.select(*NUMBERS, "seen")
    with pytest.warns(misspa_dask.MisspaWarning, match="times in 'seen'.*as_frame=True"):
        assert isinstance(misspa_dask.impute(given, "misspa"), np.ndarray)
    assert misspa_dask.impute(given, "misspa", as_frame=True)["seen"].equals(given["seen"])


def test_refusals_name_a_remedy(cohort, fitted):
    with pytest.raises(MisspaError, match=r"collect\(\)"):
        misspa_dask.impute(cohort.lazy())
    with pytest.raises(MisspaError, match="repeats a column's name"):
        misspa_dask.impute(pa.table([[1.0], [2.0]], ["a", "a"]), as_frame=True)
    narrow = cohort.with_columns(pl.col("grade").cast(pl.Enum(["low"]), strict=False))
    with pytest.raises(MisspaError, match=r"'grade'.*cannot hold"):
        fitted.transform(narrow)
