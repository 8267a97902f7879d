"""A fast constructor of Datasets, which rests on private parts of xarray and does without them if they change."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import warn

if TYPE_CHECKING:
    import xarray as xr


def assemble(data: Mapping[str, Any], coordinates: Mapping[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    """``xr.Dataset(data, coordinates, attrs)`` for parts that are known to fit each other.

    The constructor's checks and alignment take ten times as long as a small model's solution. This goes round them by
    xarray's own short cut.
    """
    import xarray as xr

    if data.keys().isdisjoint(coordinates) and _short_cut_works():
        return _construct_directly(data, coordinates, attrs)
    return xr.Dataset(data, coordinates, attrs)


@functools.cache
def _short_cut_works() -> bool:
    """Whether the short cut builds what the public constructor does, on a sample with each kind of coordinate."""
    import xarray as xr

    data = {"I": (("run", "time", "age"), np.arange(12).reshape(1, 3, 4), {"kind": "compartment"})}
    coordinates = {
        "run": np.arange(1),
        "beta": (("run",), np.ones(1)),
        "time": ("time", np.arange(3.0), {"time_unit": "day"}),
        "age": list("abcd"),
    }
    try:
        fast, public = (build(data, coordinates, {"seed": 1}) for build in (_construct_directly, xr.Dataset))
        if fast.identical(public) and fast.sizes == public.sizes and set(fast.xindexes) == set(public.xindexes):
            return True
        cause = "it builds something else"
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    warn(
        f"kermack cannot use its short cut for building results with xarray {xr.__version__} ({cause}), "
        "so each takes about a millisecond longer. Results are the same."
    )
    return False


def _construct_directly(data: Mapping[str, Any], coordinates: Mapping[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    import pandas as pd
    import xarray as xr
    from xarray.indexes import PandasIndex

    variable_of = functools.partial(xr.Variable, fastpath=True)
    variables = {name: variable_of(*parts) for name, parts in data.items()}
    indexes: dict[str, Any] = {}
    sizes: dict[Any, int] = {}
    for name, given in coordinates.items():
        dims, values, *extra = given if isinstance(given, tuple) else (name, given)
        array = np.asarray(values)
        variables[name] = variable_of(dims, array, *extra)
        if variables[name].dims == (name,):
            labels = pd.Index(array, name=name, copy=False)
            indexes[name] = PandasIndex(labels, name, array.dtype, fastpath=True)
            variables |= indexes[name].create_variables({name: variables[name]})
    for variable in variables.values():
        sizes.update(zip(variable.dims, variable.shape, strict=True))
    return xr.Dataset._construct_direct(variables, set(coordinates), sizes, attrs, indexes)
