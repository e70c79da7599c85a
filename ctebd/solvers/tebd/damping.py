"""The damping of a point that gives none.

Damping pays where the dynamics forgets correlations among many sites. A process that only drains, fills or piles up
does not: where its last particles are depends on how many there were, along the whole chain. Even a damping
of 0.9 can multiply its error by twenty.
"""

from functools import lru_cache

import numpy as np

from ctebd.models.chain import Chain
from ctebd.solvers.problem import DEFAULT_DAMPING


def default_damping(chain: Chain, checked: bool) -> float:
    """The runs of a tolerance are `checked` against the weighted norm, so they can afford to be bold."""
    return 1.0 if not checked and _goes_one_way(chain) else DEFAULT_DAMPING


@lru_cache(maxsize=1)
def _goes_one_way(chain: Chain) -> bool:
    """Whether particles only come or only go, or else keep their number and are driven against an end."""
    events = [event for event in chain.events if len(event.places)]
    changes = {np.sign(np.count_nonzero(event.target) - np.count_nonzero(event.source)) for event in events} - {0}
    if changes:
        return len(changes) == 1
    if chain.lattice.periodic:
        return False
    moves = {
        frozenset(zip(sites, event.source, event.target, strict=True))
        for event in events
        for sites in chain.sites(event).tolist()
    }
    return any(frozenset((site, new, old) for site, old, new in move) not in moves for move in moves)
