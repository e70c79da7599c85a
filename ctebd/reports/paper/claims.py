"""A claim of the paper, with the rule that decides it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import pandas as pd

from ctebd.reports.paper.data import Data, NotComputed

Verdict = tuple[str, bool]  # what was measured, and whether the rule holds
ROUND_OFF = 1e-12  # in an L1 distance


class Claim(NamedTuple):
    figure: str
    claim: str
    paper: str
    measure: Callable[[Data], Verdict]


CLAIMS: list[Claim] = []


def claim(figure: str, words: str, paper: str) -> Callable[[Callable[[Data], Verdict]], None]:
    """Enter a measurement in CLAIMS. Its docstring is the rule that claims.csv gives, so the two stay together."""
    return lambda measure: CLAIMS.append(Claim(figure, words, paper, measure))


def measure_claims(claims: Iterable[Claim], data: Data) -> pd.DataFrame:
    rows = []
    for each in claims:
        try:
            measured, agrees = each.measure(data)
        except NotComputed:
            measured, agrees = "not computed", False
        rows.append((each.figure, each.claim, each.paper, measured, "yes" if agrees else "no", each.measure.__doc__))
    table = pd.DataFrame(rows, columns=["figure", "claim", "paper", "measured", "agrees", "rule"])
    return table.assign(parameters="reduced" if data.reduced else "paper")


def within(value: float, target: float, factor: float) -> bool:
    return bool(target / factor <= value <= target * factor)


def floor_from(errors: pd.Series, claimed: int | None = None) -> int:
    """The chi from which every error is at most twice that of the largest chi, which must lie past the claimed one."""
    if claimed is not None and claimed not in errors.index[:-1]:
        raise NotComputed
    above = errors.index[~(errors <= 2 * errors.iloc[-1])]
    return int(errors.index[errors.index > max(above, default=0)][0])


def late_share(bound: pd.Series) -> float:
    """How much of a cumulative bound arises in the last half of the run."""
    halfway = bound.loc[: bound.index[-1] / 2].iloc[-1]
    return float(1 - halfway / bound.iloc[-1]) if bound.iloc[-1] > 0 else 0.0
