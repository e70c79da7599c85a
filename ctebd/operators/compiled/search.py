"""List the configurations that moves can reach, one after another, and stop at a limit."""

from typing import NamedTuple

import numpy as np

from ctebd.compiling import jit

_WALK = 1000  # rounds of moves, in which a chain that is fed at one end fills enough to show that it is large
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # spreads neighbouring keys over the slots


class Rules(NamedTuple):
    """First the moves, and then the conditions that stop the process. Rule r has the entries starts[r] onward."""

    starts: np.ndarray
    sites: np.ndarray
    before: np.ndarray
    after: np.ndarray
    moves: int
    # A rule is looked at only if one of its sites is in the right state: by[first[site * d + state]] and onward.
    first: np.ndarray
    by: np.ndarray
    d: int
    everywhere: np.ndarray  # (state,): the process also stops once every site is in one of these


class Found(NamedTuple):
    """Room for what `search` finds. The table has the configurations of the start in its first rows."""

    table: np.ndarray  # (configuration, site)
    keys: np.ndarray  # the sum over sites of weight times state, modulo 2^64
    stopped: np.ndarray  # (configuration,)
    slots: np.ndarray  # the hash table, of a length that is a power of two: a row plus 1, or 0
    source: np.ndarray  # of each transition
    target: np.ndarray
    move: np.ndarray


@jit
def search(rules: Rules, found: Found, weights: np.ndarray, unique_keys: bool, count: int) -> tuple[int, int]:
    """Breadth first from `count` configurations. Returns how many there are, and transitions; -1 if room runs out."""
    table, keys = found.table, found.keys
    for index in range(count):
        keys[index] = 0
        for site in range(len(weights)):
            keys[index] += weights[site] * np.uint64(table[index, site])
        found.slots[slot_of(found, keys[index], table[index], unique_keys)] = index + 1
    row, enabled = np.empty(len(weights), np.uint8), np.empty(len(rules.by), np.int64)
    index = transitions = 0
    while index < count:
        copy_row(table[index], row)
        found.stopped[index] = _stops_everywhere(rules, row)
        number = 0 if found.stopped[index] else _enabled(rules, row, enabled)
        for rule in enabled[:number]:
            if rule >= rules.moves:
                found.stopped[index], number = True, 0
        if transitions + number > len(found.source):
            return -1, -1
        for move in enabled[:number]:
            key = keys[index]
            for entry in range(rules.starts[move], rules.starts[move + 1]):
                site = rules.sites[entry]
                key += weights[site] * (np.uint64(rules.after[entry]) - np.uint64(rules.before[entry]))
                row[site] = rules.after[entry]
            slot = slot_of(found, key, row, unique_keys)
            if found.slots[slot] == 0:
                if count == len(table):
                    return -1, -1
                copy_row(row, table[count])
                keys[count], found.slots[slot] = key, count + 1
                count += 1
            found.source[transitions], found.target[transitions] = index, found.slots[slot] - 1
            found.move[transitions] = move
            transitions += 1
            for entry in range(rules.starts[move], rules.starts[move + 1]):
                row[rules.sites[entry]] = rules.before[entry]
        index += 1
    return count, transitions


@jit
def has_moves_apart(rules: Rules, row: np.ndarray, watched: np.ndarray, enough: int) -> bool:
    """Whether a walk from this row comes to a configuration with so many moves that share no site.

    Each set of them leads to another configuration, so 2^enough can be reached.
    Moves that touch a `watched` site are left out, so that none of those sets stops the process.
    """
    enabled, taken, coin = np.empty(len(rules.by), np.int64), np.zeros(len(row), np.int64), _SCRAMBLE
    for turn in range(1, _WALK + 1):
        if _stops_everywhere(rules, row):
            return False
        number, apart = _enabled(rules, row, enabled), 0
        for place in range(number):
            move = enabled[place if turn % 2 else number - 1 - place]
            if move >= rules.moves:
                return False
            free = True
            for entry in range(rules.starts[move], rules.starts[move + 1]):
                free = free and taken[rules.sites[entry]] != turn and not watched[rules.sites[entry]]
            if free:
                apart, coin = apart + 1, coin * _SCRAMBLE + np.uint64(1)
                for entry in range(rules.starts[move], rules.starts[move + 1]):
                    taken[rules.sites[entry]] = turn
                    if coin >> np.uint64(62):  # it is made three times in four
                        row[rules.sites[entry]] = rules.after[entry]
        if apart >= enough:
            return True
    return False


@jit(forceinline=True, _nrt=False)
def _stops_everywhere(rules: Rules, row: np.ndarray) -> bool:
    site = 0
    while site < len(row) and rules.everywhere[row[site]]:
        site += 1
    return site == len(row)


@jit(forceinline=True, _nrt=False)
def _enabled(rules: Rules, row: np.ndarray, enabled: np.ndarray) -> int:
    """Write down the rules whose states the row has, and return their number."""
    number = 0
    for site in range(len(row)):
        trigger = site * rules.d + row[site]
        for place in range(rules.first[trigger], rules.first[trigger + 1]):
            rule = rules.by[place]
            entry = rules.starts[rule]
            while entry < rules.starts[rule + 1] and row[rules.sites[entry]] == rules.before[entry]:
                entry += 1
            if entry == rules.starts[rule + 1]:
                enabled[number] = rule
                number += 1
    return number


@jit(forceinline=True, _nrt=False)
def slot_of(found: Found, key: np.uint64, row: np.ndarray, unique_keys: bool) -> int:
    """The slot that holds this configuration, or else the empty one in which it belongs."""
    last = len(found.slots) - 1
    slot = np.int64((key * _SCRAMBLE) >> np.uint64(32)) & last
    while found.slots[slot]:
        index = found.slots[slot] - 1
        if found.keys[index] == key:
            differences = 0
            for site in range(0 if unique_keys else len(row)):
                differences |= found.table[index, site] ^ row[site]
            if not differences:
                break
        slot = (slot + 1) & last
    return slot  # type: ignore[return-value]


@jit(forceinline=True, _nrt=False)
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    for site in range(len(source)):
        target[site] = source[site]
