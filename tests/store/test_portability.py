"""Stores for other readers than xarray."""

import json
import math

from workspace import TINY

import ctebd
from ctebd.store.zarr_store import _write_zarr


def test_no_value_is_left_to_a_fill_that_zarr_does_not_define(tmp_path):
    dataset = ctebd.run(**TINY | {"accelerate": False, "chi": [4, 8]})
    _write_zarr(dataset, tmp_path / "a.zarr")
    without_fill = set()
    for path in tmp_path.glob("a.zarr/*/.zarray"):
        array = json.loads(path.read_text())
        if array["fill_value"] is None:
            without_fill.add(path.parent.name)
            chunks = math.prod(
                math.ceil(size / chunk) for size, chunk in zip(array["shape"], array["chunks"], strict=True)
            )
            assert len(list(path.parent.glob("[0-9]*"))) == chunks, path
    assert without_fill >= {"warning", "notes", "accelerate"}
    assert (dataset.warning == "").all()
