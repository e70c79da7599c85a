"""Points that are coarse on purpose, in a scan of chi or dt. Their warnings stay in the dataset, but do not alarm."""

import re

import numpy as np
import xarray as xr

from ctebd.algorithms.status import DONE

_FINEST = {"chi": np.argmax, "dt": np.argmin}
# A point's warnings are joined by "; ". All of them must be of those that ask for a larger chi or a smaller dt.
_ASKS_FOR_FINER = re.compile(r"(?:(?:[^;]*[:;] raise chi|dt is too coarse)[^;]*(?:; |$))+")


def coarse_on_purpose(dataset: xr.Dataset) -> xr.DataArray:
    """For each point: whether it only asks for finer settings, and the finest point of its scan is beyond doubt."""
    done, warning = (dataset["status"] == str(DONE)).compute(), dataset["warning"].compute()
    finest = {name: int(pick(dataset[name].values)) for name, pick in _FINEST.items() if name in done.dims}
    asks = [bool(_ASKS_FOR_FINER.fullmatch(str(text))) for text in warning.values.ravel().tolist()]
    is_cured = (done & (warning == "")).isel(finest, drop=True)
    return done & warning.copy(data=np.reshape(asks, warning.shape)) & is_cured
