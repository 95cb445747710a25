"""The table of formats names its functions as text, which no type checker follows."""

import pytest

from misspa_dask._data.formats.registry import FORMATS, load, named_format


@pytest.mark.parametrize("form", FORMATS, ids=lambda form: form.name)
def test_a_row_names_functions_that_exist_and_endings_that_no_earlier_row_takes(form):
    assert all(callable(load(name)) for name in (form.reader, form.writer, form.check) if name)
    assert {named_format(f"DATA{ending.upper()}") for ending in form.endings} == {form}
