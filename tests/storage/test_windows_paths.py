"""Windows's paths, with Python's own rules for them in place of this system's."""

import ntpath
import os
from types import SimpleNamespace

import pytest
from fsspec.implementations import local

from misspa_dask import MisspaError
from misspa_dask._storage import location
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import check_target


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    system = SimpleNamespace(**{**vars(os), "path": ntpath, "sep": "\\"})
    for module in location, local:
        monkeypatch.setattr(module, "os", system)


@pytest.mark.parametrize(
    ("output", "source", "relation"),
    [
        (r"C:\data\all.zarr", r"C:\data\all.zarr\raw", "contains"),
        (r"C:\data\in.zarr\filled", "c:/Data/in.zarr", "lies inside"),
        (r"\\server\share\in.csv", r"\\server\share\x\..\IN.CSV", "is"),
        ("file:///C:/data/in.csv", r"C:\data\in.csv", "is"),
        ("C:\\", r"C:\in.csv", "contains"),
    ],
)
def test_an_output_that_overlaps_the_input_is_refused(output, source, relation):
    with pytest.raises(MisspaError, match=f" {relation} the input"):
        check_target(output, [source], overwrite=True)


@pytest.mark.parametrize("other", [r"C:\data\in.zarr2", r"D:\data\in.zarr\x", r"C:\data"])
def test_a_neighbour_is_not_inside(other):
    assert not Location.of(r"C:\data\in.zarr").contains(Location.of(other))


def test_a_file_is_not_taken_for_a_folder_that_holds_itself(monkeypatch):
    """It would then never be overwritten. fsspec lists a file as itself, with forward slashes."""
    place = Location.of(r"C:\data\out.csv")
    monkeypatch.setattr(type(place.fs), "ls", lambda fs, path, detail: [fs._strip_protocol(path)])
    assert (place.name, place.children()) == ("out.csv", [])
