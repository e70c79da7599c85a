"""What the variational runs of one tolerance hand on from one chi to the next."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.variational.eigenproblems.runs import Effort
from ctebd.algorithms.variational.sweeps.norms import DAMPED, Norm
from ctebd.algorithms.variational.sweeps.vectors import Tensors


@dataclass
class Memory:
    norm: Norm = DAMPED  # in which the sweeps have settled
    steady: Result | None = None  # of the plain generator, if the route has found it, and judges it by itself
    vectors: dict[Hashable, Tensors] = field(default_factory=dict)  # other solutions, for the next run to start from
    effort: Effort = field(default_factory=Effort)  # of the eigenproblems
