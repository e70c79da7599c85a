"""The distribution at time 0, as a study gives it."""

from typing import Literal

import numpy as np

from ctebd.models.chain import Chain
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles

# An MPS has a tensor for each site. "steady" is where the rates just before time 0 lead from `uniform`.
Initial = MPS | Particles | Literal["steady"]


def uniform(chain: Chain) -> MPS:
    """Every configuration equally likely. Particles with a footprint would overlap, so they start from none."""
    sizes = chain.sizes[:, None] if chain.footprint == 1 else np.ones((chain.N, 1))
    return MPS.product((np.arange(chain.d) < sizes) / sizes)
