"""The events of a model with capacities as flat tables, which compiled loops read."""

from typing import NamedTuple

import numpy as np

from ctebd.operators.operator import Operator


class ChangeTables(NamedTuple):
    """First the moves, and then the conditions that stop the process. Rule r has the entries starts[r] onward.

    A rule's factor is values[joints[r] + sum of stride x number] times the product of values[first + number].
    """

    moves: int
    starts: np.ndarray
    joints: np.ndarray
    sites: np.ndarray  # (entry,), as are the next four
    steps: np.ndarray
    most: np.ndarray  # the largest number that leaves room for the step
    firsts: np.ndarray
    strides: np.ndarray
    values: np.ndarray


def tables_of(operator: Operator) -> ChangeTables:
    chain, target, d = operator.chain, operator.target, operator.chain.d
    values, used = [np.ones(1)], 1
    rules: list[tuple[np.ndarray, ...]] = []  # for each event: its joints, and its entries shaped (place, column)
    for event in chain.events:
        change, sites = event.change, chain.sites(event)
        assert change
        kinds, (count, width, _), shape = change.kinds[event.places], change.factors.shape, change.joint.shape[1:]
        firsts = used + (kinds[:, None] * width + np.arange(width)) * d
        joints = used + count * width * d + kinds * change.joint[0].size
        strides = [int(np.prod(shape[column + 1 :])) * (shape[column] > 1) for column in range(width)]
        most = chain.sizes[sites] - 1 - change.steps
        rules.append((joints, *np.broadcast_arrays(sites, change.steps, most, firsts, strides)))
        values += [change.factors.ravel(), change.joint.ravel()]
        used += change.factors.size + change.joint.size
    moves = sum(len(rule[0]) for rule in rules)
    if target:
        firsts = used + np.arange(target.sites.shape[1]) * d
        rules.append((np.zeros(len(target.sites)), *np.broadcast_arrays(target.sites, 0, d, firsts, 0)))
        values.append(target.allowed(d).ravel())

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *parts], axis=None).astype(np.int64)

    widths = joined([np.full(len(rule[1]), rule[1].shape[1]) for rule in rules])
    fields = (joined([rule[field] for rule in rules]) for field in range(6))
    return ChangeTables(moves, np.append(0, np.cumsum(widths)), *fields, np.concatenate(values))  # type: ignore[call-arg]
