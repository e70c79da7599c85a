"""The configurations that a start can reach, and the transitions among them. The whole vector lives on these."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ctebd.models.chain import Chain
from ctebd.operators.change_tables import ChangeTables, tables_of
from ctebd.operators.operator import Operator

if TYPE_CHECKING:
    from ctebd.operators.compiled.search import Rules

MOST_CONFIGURATIONS = 2**22
MOST_TRANSITIONS = 10**8
_SITES_AT_FULL_LIMIT = 128  # a configuration takes a byte for each site, so longer ones have a lower limit


def most_configurations(N: int, limit: int = MOST_CONFIGURATIONS) -> int:
    """How many configurations of N sites may be listed, if `limit` short ones may."""
    return min(limit, MOST_CONFIGURATIONS * _SITES_AT_FULL_LIMIT // N)


@dataclass(frozen=True, eq=False)
class Configurations:
    """Those outside the target. A move is an event at one of its places, counted in the order of the events."""

    table: np.ndarray  # (configuration, site)
    start: np.ndarray  # its part outside the target
    source: np.ndarray  # of each transition
    target: np.ndarray  # -1 where the process is stopped
    move: np.ndarray
    factor: np.ndarray | float = 1.0  # by which the numbers of particles multiply the rate of its move


def reachable(operator: Operator, table: np.ndarray, values: np.ndarray, most: int) -> Configurations | None:
    """From a start with these values on these configurations. None as soon as there are seen to be too many."""
    from ctebd.operators.compiled import counting
    from ctebd.operators.compiled.search import Found, search

    chain, N, count, everything = operator.chain, operator.chain.N, len(table), operator.chain.configurations
    rules = tables_of(operator) if chain.capacities else _rules(operator)
    if count > most or (everything > most and _spreads_beyond(most, rules, operator, table[0])):
        return None
    # Memory that is never written to is never taken.
    size = min(most, everything)
    links = np.empty((3, min(MOST_TRANSITIONS, size * rules.moves)), np.int32)
    slots = np.zeros(2 << size.bit_length(), np.int32)
    rows = np.empty((size, N), chain.state_type)
    found = Found(rows, np.empty(size, np.uint64), np.empty(size, bool), slots, *links)
    found.table[:count] = table
    if unique_keys := everything < 2**64:
        weights = np.array([math.prod(chain.sizes[site + 1 :].tolist()) for site in range(N)], np.uint64)
    else:
        weights = np.random.default_rng(0).integers(2**64, size=N, dtype=np.uint64)
    factors = np.empty(links.shape[1] if chain.capacities else 0)
    if isinstance(rules, ChangeTables):
        size, transitions = counting.search(rules, found, weights, unique_keys, count, factors)
    else:
        size, transitions = search(rules, found, weights, unique_keys, count)
    if size < 0:
        return None
    # In the order of the whole vector, neighbours lie close in memory.
    order = np.argsort(found.keys[:size]) if unique_keys else np.arange(size)
    order = order[~found.stopped[order]]
    position = np.full(size, -1, np.int32)
    position[order] = np.arange(len(order))
    source, target, move = links[:, :transitions]
    vector = np.append(values, np.zeros(size - count))[order]
    factor = factors[:transitions].copy() if chain.capacities else 1.0
    return Configurations(found.table[order], vector, position[source], position[target], move.copy(), factor)


def _spreads_beyond(most: int, rules: "Rules | ChangeTables", operator: Operator, row: np.ndarray) -> bool:
    """Whether a short walk shows that this configuration leads to more than so many others."""
    from ctebd.operators.compiled.search import has_moves_apart

    if isinstance(rules, ChangeTables):
        return False
    watched = np.zeros(len(row), dtype=bool)
    if operator.target and operator.target.local:
        watched[operator.target.sites] = True
    return bool(has_moves_apart(rules, row.copy(), watched, most.bit_length() + 1))


def listing_seconds(N: int, configurations: int, transitions: int) -> float:
    return 5e-4 + 4e-9 * N * configurations + 1e-7 * transitions


def _rules(operator: Operator) -> "Rules":
    from ctebd.operators.compiled.search import Rules

    chain, target = operator.chain, operator.target
    groups = [(chain.sites(event), event.source, event.target) for event in chain.events]
    moves = sum(len(sites) for sites, _, _ in groups)
    if target and target.local:
        groups += [(target.sites, states, states) for states in product(*target.choices)]

    def joined(parts: list[np.ndarray], dtype: type) -> np.ndarray:
        return np.concatenate([np.zeros(0), *parts], axis=None).astype(dtype)

    widths = joined([np.full(len(sites), len(before)) for sites, before, _ in groups], np.int64)
    # A rule waits for a particle if it needs one, since most sites of a long listed chain are empty.
    triggers = joined([sites[:, np.argmax(before)] * chain.d + max(before) for sites, before, _ in groups], np.int64)
    return Rules(
        starts=np.append(0, np.cumsum(widths)),
        sites=joined([sites for sites, _, _ in groups], np.int64),
        before=joined([np.tile(before, len(sites)) for sites, before, _ in groups], np.uint8),
        after=joined([np.tile(after, len(sites)) for sites, _, after in groups], np.uint8),
        moves=moves,
        first=np.append(0, np.cumsum(np.bincount(triggers, minlength=chain.N * chain.d))),
        by=np.argsort(triggers, kind="stable"),
        d=chain.d,
        everywhere=target.allowed(chain.d)[0] if target and not target.local else np.zeros(chain.d, dtype=bool),
    )


def always_fits(chain: Chain) -> bool:
    """Whether all configurations are within the limits, so that there is no need to count."""
    if chain.configurations > MOST_CONFIGURATIONS:
        return False
    moves = sum(len(event.places) / (1 if event.change else chain.d ** len(event.source)) for event in chain.events)
    return moves * chain.configurations <= MOST_TRANSITIONS
