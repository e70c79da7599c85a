"""How long the process remembers: C(lag, site) = sum over x of n_site(x) [exp(H lag) (n_origin - <n_origin>) P](x).

That vector has a total of zero, so nothing is subtracted at the end and a small covariance keeps its digits.
"""

import numpy as np

from ctebd.algorithms.algorithm import Start
from ctebd.questions.question import Moment, Question, Values
from ctebd.states.observables import Observable
from ctebd.states.state import State

_CERTAIN = 1e-30  # an origin with a smaller variance has no covariance either


def _answer(moment: Moment, names: list[str]) -> Values:
    problem, origin, state = moment.problem, moment.problem.origin - 1, moment.distribution.normalised()
    occupation = state.marginals().occupation  # site state
    contents = problem.chain.contents
    density, factors = occupation @ contents, (contents[:, None] - contents) @ occupation[origin]  # no cancellation
    if abs(occupation[origin] @ factors**2) < _CERTAIN:
        return {"two_time": np.zeros((len(problem.lags), problem.chain.N))}
    fluctuation = Start(moment.start.classes, lambda: state.weighted(origin, factors))

    def covariance(later: State) -> np.ndarray:
        """The total that truncation has given the vector would not decay, so its share is taken out."""
        sums = later.site_sums()  # site state
        return sums @ contents - sums.sum(axis=1) * density

    now = moment.time if problem.chain.time_dependent else 0.0
    return {"two_time": moment.evolve(fluctuation, [now + lag for lag in problem.lags], covariance, since=now)}


QUESTION = Question(
    {
        "two_time": Observable(
            ("lag", "site"), "Covariance of the site at time + lag with the origin at time", mean=True, power=2
        )
    },
    _answer,
)
