"""List the configurations of a model with capacities, as `search` does those of one with states."""

import numpy as np

from ctebd.compiling import jit
from ctebd.operators.change_tables import ChangeTables
from ctebd.operators.compiled.search import Found, copy_row, slot_of


@jit
def search(
    tables: ChangeTables, found: Found, weights: np.ndarray, unique_keys: bool, count: int, factors: np.ndarray
) -> tuple[int, int]:
    """Breadth first from `count` configurations. Returns how many there are, and transitions; -1 if room runs out.

    `factors` is filled with what each transition's numbers multiply its move's rate by.
    """
    table, keys, starts, sites = found.table, found.keys, tables.starts, tables.sites
    for index in range(count):
        keys[index] = 0
        for site in range(len(weights)):
            keys[index] += weights[site] * np.uint64(table[index, site])
        found.slots[slot_of(found, keys[index], table[index], unique_keys)] = index + 1
    row = np.empty(len(weights), table.dtype)
    index = transitions = 0
    while index < count:
        copy_row(table[index], row)
        found.stopped[index] = False
        for rule in range(tables.moves, len(starts) - 1):
            found.stopped[index] |= _factor(tables, rule, row) > 0
        for move in range(0 if found.stopped[index] else tables.moves):
            factor = _factor(tables, move, row)
            if factor == 0:
                continue
            if transitions == len(factors):
                return -1, -1
            key = keys[index]
            for entry in range(starts[move], starts[move + 1]):
                key += weights[sites[entry]] * np.uint64(tables.steps[entry])
                row[sites[entry]] += tables.steps[entry]
            slot = slot_of(found, key, row, unique_keys)
            if found.slots[slot] == 0:
                if count == len(table):
                    return -1, -1
                copy_row(row, table[count])
                keys[count], found.slots[slot] = key, count + 1
                count += 1
            found.source[transitions], found.target[transitions] = index, found.slots[slot] - 1
            found.move[transitions], factors[transitions] = move, factor
            transitions += 1
            for entry in range(starts[move], starts[move + 1]):
                row[sites[entry]] -= tables.steps[entry]
        index += 1
    return count, transitions


@jit(forceinline=True, _nrt=False)
def _factor(tables: ChangeTables, rule: int, row: np.ndarray) -> float:
    """0 where there is no room."""
    factor, joint = 1.0, tables.joints[rule]
    for entry in range(tables.starts[rule], tables.starts[rule + 1]):
        number = row[tables.sites[entry]]
        if number > tables.most[entry]:
            return 0.0
        factor *= tables.values[tables.firsts[entry] + number]
        joint += tables.strides[entry] * number
    return factor * tables.values[joint]
