import sys

import numpy as np
import pytest
import xarray as xr

import kermack as km
from kermack.runtime import datasets

DIRECT = xr.Dataset._construct_direct.__func__


def withdrawn(*_):
    raise AttributeError("_construct_direct")


def with_another_argument(cls, variables, coord_names, dims, attrs, indexes, *, required):
    return DIRECT(cls, variables, coord_names, dims, attrs, indexes)


def without_indexes(cls, variables, coord_names, dims, attrs, indexes):
    return DIRECT(cls, variables, coord_names, dims, attrs, {})


@pytest.fixture
def untried():
    datasets._short_cut_works.cache_clear()
    yield
    datasets._short_cut_works.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("changed", [withdrawn, with_another_argument, without_indexes])
def test_a_changed_private_constructor_gives_the_same_result_and_one_warning(changed, untried, monkeypatch):
    model = km.load("sir-age")
    expected = km.solve(model, [0, 1, 2])
    datasets._short_cut_works.cache_clear()

    def for_kermack_only(cls, *arguments, **keywords):  # xarray's own calls would have changed with it
        ours = sys._getframe(1).f_globals["__name__"] == datasets.__name__
        return (changed if ours else DIRECT)(cls, *arguments, **keywords)

    monkeypatch.setattr(xr.Dataset, "_construct_direct", classmethod(for_kermack_only))
    with pytest.warns(km.KermackWarning, match="xarray") as said:
        results = [km.solve(model, [0, 1, 2]) for _ in range(2)]
    assert len(said) == 1
    for result in results:
        xr.testing.assert_identical(result, expected)
        assert set(result.xindexes) == set(expected.xindexes)


@pytest.mark.smoke
def test_the_short_cut_is_taken_and_copies_nothing(untried):
    values = np.arange(3.0)
    built = datasets.assemble({"I": (("time",), values)}, {"time": [0, 2, 4]}, {})
    assert datasets._short_cut_works()
    assert built.I.sel(time=4) == 2 and np.shares_memory(built.I.values, values)
