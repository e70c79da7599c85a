"""Datasets with known answers, for the tests of the reports."""

import warnings

import numpy as np
import xarray as xr


def made_up(formulas, *, time=(1.0,), sites=5, **axes):
    """A sweep whose variables are functions of its axes, `time` and `site`. A result without `site` is a scalar."""
    coords = {**axes, "time": list(time), "site": np.arange(1, sites + 1)}
    arrays = {key: xr.DataArray(values, {key: values}, dims=key) for key, values in coords.items()}
    status = xr.DataArray(np.full([len(values) for values in axes.values()], "done", dtype=object), dims=list(axes))
    dataset = xr.Dataset({"status": status}, coords)
    for name, formula in formulas.items():
        value = formula(**arrays).broadcast_like(dataset.status).broadcast_like(arrays["time"])
        dataset[name] = value.transpose(*axes, "time", ...).astype(float).copy()
    return dataset


def fail(dataset, reason="failed: no memory", **where):
    dataset["status"].loc[where] = reason
    for variable in dataset.data_vars.values():
        if variable.dtype.kind == "f":
            variable.loc[where] = np.nan
    return dataset


def store(dataset, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr's notices about its own specification
        dataset.to_zarr(path, mode="w")
    return path
