"""An option's one declaration reaches the signatures, the docstrings, the records and the flags."""

import inspect
from dataclasses import fields

import pytest
from sklearn.base import clone

import misspa_dask
from misspa_dask import AutoImputer, MissPA, MissPALasso
from misspa_dask._accessor import MisspaAccessor
from misspa_dask._cluster.placement import Placement
from misspa_dask._options.cluster import Placing
from misspa_dask._options.declaring import declared
from misspa_dask._options.reading import Reading
from misspa_dask._workflow.options import _READING

PUBLIC = [getattr(misspa_dask, name) for name in misspa_dask.__all__ if not name.startswith(("_", "Misspa"))]


@pytest.mark.parametrize(
    "function",
    [*PUBLIC, MissPA.fit, MissPA.fit_transform, MisspaAccessor.impute],
    ids=lambda f: f.__qualname__,
)
def test_help_shows_every_keyword_with_its_type(function):
    parameters = inspect.signature(function).parameters.values()
    assert all(one.kind is not one.VAR_KEYWORD for one in parameters)
    assert all(one.annotation is not one.empty for one in parameters if one.name != "self")
    if hasattr(function.__init__ if isinstance(function, type) else function, "__signature__"):
        assert all(
            f"\n{one.name} : " in function.__doc__ for one in parameters if one.kind is one.KEYWORD_ONLY
        )


def test_the_records_hold_just_what_is_declared():
    assert set(declared(Reading)) == set(_READING)
    assert set(declared(Placing)) == {field.name for field in fields(Placement)}


def test_each_estimator_has_its_own_defaults_and_impute_takes_them_all():
    settings = [cls().get_params() for cls in (AutoImputer, MissPA, MissPALasso)]
    assert [(one["mechanism"], one.get("max_iter"), one.get("tol")) for one in settings] == [
        ("auto", None, None),
        ("random", 200, 1e-4),
        ("random", 100, 1e-5),
    ]
    assert set().union(*settings) <= set(inspect.signature(misspa_dask.impute).parameters)


def test_constructors_behave_as_if_they_were_written_out():
    class Fixed(MissPA):
        def __init__(self, strength=0.5):
            self.strength = strength
            super().__init__(strength, tol=0.1)

    fixed = clone(Fixed(0.2))
    assert (fixed.ridge, fixed.tol, fixed.max_iter, fixed.get_params()) == (0.2, 0.1, 200, {"strength": 0.2})
    assert repr(MissPALasso(0.3, scale="log")) == "MissPALasso(penalty=0.3, scale='log')"
    with pytest.raises(TypeError, match="unexpected keyword argument 'ridge'"):
        AutoImputer(ridge=1)
    with pytest.raises(TypeError, match="unexpected keyword argument 'group'"):
        MissPA().fit([[1.0]], group="a")
