"""Seeded cases: the keys of a sweep, and the same process written out event by event for the reference.

No model is filtered out: many are reducible, absorbing or frozen. Half are uncoupled copies of a small one, so that the
answer is known although the whole vector is out of reach. Nothing in ctebd looks for copies.
"""

import hashlib
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_SITES = {2: (3, 8), 3: (2, 5), 4: (2, 4)}  # fewest and most, by the number of states; a copy has one fewer at most
_WHOLE_VECTOR = 2**22  # copies have more configurations than this
_CYCLIC = 0.025  # of all cases go round, in their states or on a ring. Few others have a complex slowest mode.
_LONGEST_LAG = 10
_QUESTIONS = 0.5  # of the cases without a tilt also ask for gap, two_time or until
_SHAPES = {"chain": 0.6, "wide": 0.1, "ring": 0.1, "graph": 0.14, "footprint": 0.06}


class Drive(NamedTuple):
    """A factor that depends on time."""

    text: str
    value: Callable[[float], float]
    breaks: tuple[float, ...] = ()  # where an integrator must stop


class Move(NamedTuple):
    sites: tuple[int, ...]
    source: tuple[int, ...]
    target: tuple[int, ...]
    rate: float
    count: float
    drive: Drive | None
    crossings: dict[int, int]  # particles by bond


class Case(NamedTuple):
    keys: dict[str, Any]
    tolerance: float
    shape: str
    d: int
    blocks: list[list[int]]  # the sites of each copy
    moves: list[Move]
    start: np.ndarray | int | str  # (site, state), a number of particles, or "steady"
    bonds: int
    target: tuple[dict[int, int], ...] = ()  # of `until`: for each place, the states of its sites


def draw(seed: int, number: int, questions: bool = True) -> Case:
    """Without `questions`, it asks only about the state of a process that nothing stops."""
    rng = np.random.default_rng([seed, number])
    shape = str(rng.choice(list(_SHAPES), p=list(_SHAPES.values())))
    copies = number % 2 == 1
    if questions and np.random.default_rng([seed, number, 3]).random() < _CYCLIC:
        case = _reactions(rng, "ring" if shape != "chain" else shape, copies, None, cyclic=True)
        case.keys.update(times=["steady"], observables=["gap"])
        return case._replace(tolerance=10.0 ** -int(rng.integers(2, 9)))
    if copies and shape == "footprint":  # these cannot be uncoupled
        shape = "chain"
    steady = rng.random() < 0.4
    times = sorted({_round(10 ** rng.uniform(-1, 1.3)) for _ in range(rng.integers(0 if steady else 1, 3))})
    drive = _drive(rng, times[-1]) if not steady and rng.random() < 0.4 else None
    case = _ribosomes(rng, drive) if shape == "footprint" else _reactions(rng, shape, copies, drive)
    case.keys["times"] = [*times, *["steady"] * steady]
    if rng.random() < 0.3 and any(move.count for move in case.moves):
        case.keys["tilt"] = _round(rng.uniform(-1.5, 1.5))
    case.keys.update(_observables(rng, case))
    case = case._replace(tolerance=10.0 ** -int(rng.integers(2, 9)))
    asks = questions and "tilt" not in case.keys and rng.random() < _QUESTIONS
    return _with_question(rng, case) if asks else case


def pinned(seed: int, number: int, fingerprint: str) -> Case:
    """A case that once showed a fault. A change to `draw` must not swap it for another unseen."""
    case = draw(seed, number)
    if (found := hashlib.sha256(repr(case.keys).encode()).hexdigest()[:8]) != fingerprint:
        raise ValueError(f"case {number} of seed {seed} is now {found}, not {fingerprint}: write the old one out")
    return case


def _round(value: float) -> float:
    return float(f"{value:.3g}")


def _rate(rng: np.random.Generator) -> float:
    return _round(10 ** rng.uniform(-1, 1))


def _drive(rng: np.random.Generator, end: float) -> Drive:
    at, period, brief = (
        _round(end * x) for x in (rng.uniform(0.05, 0.95), rng.uniform(0.2, 1), 10 ** rng.uniform(-4, -2))
    )
    omega, height = _round(10 ** rng.uniform(-0.5, 1.5)), _round(rng.uniform(0.05, 0.5) / brief)
    halves = tuple(np.arange(1, 2 * (end + _LONGEST_LAG) / period + 1) * period / 2)
    drives = [
        Drive(f"1 + 0.9*sin({omega}*t)", lambda t: 1 + 0.9 * math.sin(omega * t)),
        Drive(f"exp(-t/{period})", lambda t: math.exp(-t / period)),
        Drive(f"max(0, sin(2*pi*t/{period}))", lambda t: max(0, math.sin(2 * math.pi * t / period)), halves),
        Drive(f"1 if t < {at} else 0.1", lambda t: 1 if t < at else 0.1, (at,)),
        Drive(f"mod(t, {period}) < {period / 2}", lambda t: t % period < period / 2, halves),
        Drive("1 if t < 0 else 0", lambda t: t < 0),
        Drive(f"{height}*({at} < t < {at + brief})", lambda t: height * (at < t < at + brief), (at, at + brief)),
        Drive(
            f"0.2 + {height}*exp(-((t - {at})/{brief})**2)",
            lambda t: 0.2 + height * math.exp(-(((t - at) / brief) ** 2)),
            tuple(at + brief * np.arange(-7, 8)),
        ),
    ]
    return drives[rng.integers(len(drives))]


def _reactions(rng: np.random.Generator, shape: str, copies: bool, drive: Drive | None, cyclic: bool = False) -> Case:
    # Wide reactions and graphs make cells of several sites, which have too many states if each site has many.
    d = int(rng.choice({"chain": [2, 2, 3, 4], "graph": [2]}.get(shape, [2, 2, 3])))
    cycle = [((1, 0), (0, 1))] if shape == "ring" else [((state,), ((state + 1) % 3,)) for state in range(3)]
    d, cycle = (2 if shape == "ring" else 3, cycle) if cyclic else (d, [])
    fewest, most = _SITES[d]
    size = int(rng.integers(fewest if shape == "chain" else 3, most + 1 - copies))
    count = math.floor(math.log(_WHOLE_VECTOR, d) / size) + 1 if copies else 1
    N, keys = size * count, {}
    blocks = np.arange(N).reshape(count, size)
    as_graph = shape == "graph" or (shape == "ring" and copies)
    if as_graph:
        blocks = rng.permutation(N).reshape(count, size)
        pairs = _graph(rng, size) if shape == "graph" else [(site, (site + 1) % size) for site in range(size)]
        edges = [[block[a], block[b]] for block in blocks.tolist() for a, b in pairs]
        keys["lattice"] = {"edges": (np.array(edges) + 1).tolist()}
    elif shape == "ring":
        keys["lattice"] = "ring"
    widest = {"wide": min(size, 4 if d == 2 else 3), "ring": 2 + (d == 2 and not copies)}.get(shape, 2)
    reactions, moves = [], []
    for source, target in cycle + _changes(rng, d, widest)[: 1 if cyclic else None]:
        width, name = len(source), f"k{len(reactions)}"
        # Each place, by the number that `at` gives it, with its sites. Shaped (copy, place).
        if as_graph and width == 2:
            places = [list(enumerate(edges))[copy * len(pairs) :][: len(pairs)] for copy in range(count)]
        else:
            firsts = range(size if shape == "ring" else size + 1 - width)
            runs = [[np.roll(block, -first)[:width].tolist() for first in firsts] for block in blocks]
            places = [[(run[0], run) for run in of_copy] for of_copy in runs]
        chosen = _places(rng, len(places[0]))
        rates = [_rate(rng) for _ in chosen] if rng.random() < 0.2 else [_rate(rng)] * len(chosen)
        if len(reactions) < len(cycle):
            chosen = list(range(len(places[0])))
            rates = [_round(rng.uniform(2, 4)) for _ in chosen]
        used = [(*of_copy[index], rate) for of_copy in places for index, rate in zip(chosen, rates, strict=True)]
        own_drive, weight = drive if not reactions or rng.random() < 0.2 else None, int(rng.integers(-1, 2))
        keys[name] = {"sites": [rate for *_, rate in used]}
        reaction = {side: " ".join(map(str, states)) for side, states in (("from", source), ("to", target))}
        reaction |= {"rate": f"{name}*({own_drive.text})" if own_drive else name, "count": weight}
        reactions.append(reaction | {"at": [place + 1 for place, *_ in used]})
        gains = [(b not in (0, "_")) - (a not in (0, "_")) for a, b in zip(source, target, strict=True)]
        for place, sites, rate in used:
            crossings = {}
            if width == 1 and "lattice" not in keys:
                crossings = {0: {0: gains[0]}, N - 1: {N: -gains[0]}}.get(place, {})
            elif width > 1 and sum(gains) == 0:
                bonds = [place + 1] if as_graph else [site + 1 for site in sites[:-1]]
                crossings = {bond: -sum(gains[: index + 1]) for index, bond in enumerate(bonds)}
            named = [entry for entry in zip(sites, source, target, strict=True) if entry[1] != "_"]
            moves.append(Move(*zip(*named, strict=True), rate, weight, own_drive, crossings))
    keys["initial"], start = _start(rng, d, blocks)
    keys |= {"model": {"states": list(map(str, range(d))), "reactions": reactions}, "N": N}
    return Case(keys, 0.0, shape, d, blocks.tolist(), moves, start, 1 + (len(edges) if as_graph else N))


def _graph(rng: np.random.Generator, size: int) -> list[tuple[int, int]]:
    """A tree whose branches stay close together, and up to two more edges."""
    pairs = {(int(rng.integers(max(0, site - 2), site)), site) for site in range(1, size)}
    pairs |= {tuple(sorted(rng.choice(size, 2, replace=False).tolist())) for _ in range(rng.integers(3))}
    return [pair[:: 1 if rng.random() < 0.7 else -1] for pair in sorted(pairs)]


def _changes(rng: np.random.Generator, d: int, widest: int) -> list[tuple[tuple, tuple]]:
    changes = []
    for index in range(rng.integers(1, 7)):
        width = widest if index == 0 else 1 if rng.random() < 0.4 else int(rng.integers(2, widest + 1))
        blank = [0 < site < width - 1 and rng.random() < 0.5 for site in range(width)]
        sides = list(itertools.product(*(["_"] if wild else range(d) for wild in blank)))
        source, target = (sides[side] for side in rng.choice(len(sides), 2, replace=False))
        if source[0] != source[-1] and rng.random() < 0.4:  # a hop
            target = (source[-1], *source[1:-1], source[0])
        changes += [(source, target), (target, source)][: 1 + (rng.random() < 0.3)]
    return changes


def _places(rng: np.random.Generator, count: int) -> list[int]:
    some = rng.permutation(count)[: rng.integers(1, count + 1)].tolist()
    return [list(range(count)), [0], [count - 1], some][rng.choice(4, p=[0.6, 0.15, 0.15, 0.1])]


def _start(rng: np.random.Generator, d: int, blocks: np.ndarray) -> tuple[Any, np.ndarray | int | str]:
    N, density = blocks.size, _round(rng.uniform(0.05, 0.95))

    def filled(share: float) -> np.ndarray:
        return np.tile([1 - share, *[share / (d - 1)] * (d - 1)], (N, 1))

    configuration = np.zeros(N, dtype=int)
    configuration[blocks] = rng.integers(d, size=blocks.shape[1])
    starts = [
        ("empty", filled(0)),
        ("full", filled(1)),
        ("uniform", filled(1 - 1 / d)),
        (density, filled(density)),
        ({"density": density, "state": "1"}, np.tile([1 - density, density, *[0] * (d - 2)], (N, 1))),
        *[({"configuration": " ".join(map(str, configuration))}, np.eye(d)[configuration])] * 3,
        ("steady", "steady"),
    ]
    if len(blocks) == 1:
        count = int(rng.integers(N + 1))
        starts += [
            ("step", np.where(np.arange(1, N + 1)[:, None] <= N / 2, filled(1), filled(0))),
            ({"particles": count}, count),
        ]
    return starts[rng.integers(len(starts))]


def _ribosomes(rng: np.random.Generator, drive: Drive | None) -> Case:
    N, footprint, ring = int(rng.integers(5, 11)), int(rng.integers(2, 4)), rng.random() < 0.25
    hops = [_rate(rng) for _ in range(N)]
    keys = {"model": "tasep", "N": N, "footprint": footprint, "speed": {"sites": hops}}
    keys["hop"] = f"speed*({drive.text})" if drive else "speed"
    moves = []
    for site, rate in enumerate(hops):
        ahead = sorted({site + 1, site + footprint})
        ahead = [other % N for other in ahead if ring or other < N]
        after = (0, 1, 0)[: 1 + len(ahead)]
        moves.append(Move((site, *ahead), (1, 0, 0)[: len(after)], after, rate, 0, drive, {site + 1: 1}))
    if ring:
        keys["lattice"] = "ring"
    else:
        keys["alpha"], free = _rate(rng), (0,) * footprint
        moves.append(Move(tuple(range(footprint)), free, (1, *free[1:]), keys["alpha"], 1, None, {0: 1}))
    start = int(rng.integers(ring, N // footprint + 1))
    keys["initial"] = {"particles": start}
    return Case(keys, 0.0, "footprint", 2, [list(range(N))], moves, start, N + 1)


def _observables(rng: np.random.Generator, case: Case) -> dict[str, Any]:
    names = ["density", "current", "occupation", "correlation", "particle_number", "coverage"]
    names += [] if isinstance(case.keys.get("lattice"), dict) else ["triple", "pattern"]
    names += ["probabilities"] if len(case.blocks) == 1 and "tilt" not in case.keys else []
    keys: dict[str, Any] = {"observables": names[:2]}
    if rng.random() < 0.5:
        keys["observables"] = rng.choice(names, rng.integers(1, 4), replace=False).tolist()
    if "pattern" in keys["observables"]:
        keys["patterns"] = [" ".join(map(str, rng.integers(case.d, size=rng.integers(1, min(4, case.keys["N"]) + 1))))]
    return keys


def _with_question(rng: np.random.Generator, case: Case) -> Case:
    keys, driven = case.keys, any(move.drive for move in case.moves)
    kind = rng.choice(["two_time", "until", *["gap", "passage_time"] * (not driven)])
    if kind in ("gap", "passage_time"):
        keys["times"] = [time for time in keys["times"] if time != "steady"] + ["steady"]
    if rng.random() < 0.5:  # by itself
        keys["observables"] = []
        keys.pop("patterns", None)
    if kind == "two_time":
        lags = {_round(10 ** rng.uniform(-1, 1)) for _ in range(rng.integers(1, 4))}
        keys |= {
            "origin": int(rng.integers(keys["N"])) + 1,
            "lags": sorted(lags | {0.0} if rng.random() < 0.3 else lags),
        }
    if kind in ("until", "passage_time"):
        keys["until"], target = _until(rng, case, one_copy=kind == "passage_time")
        keys["observables"] += ["survival"]
        case = case._replace(target=target)
    keys["observables"] += [str(kind)] * (kind != "until")
    return case


def _until(rng: np.random.Generator, case: Case, one_copy: bool) -> tuple[Any, tuple[dict[int, int], ...]]:
    """The lifetime of several watched copies is not that of one, so for a mean time only one is watched."""
    lattice, blocks = case.keys.get("lattice"), case.blocks
    if len(blocks) == 1 and rng.random() < 0.35:
        return "empty", (dict.fromkeys(blocks[0], 0),)
    # A gate must see an event together with the patterns that it may complete, so cells grow.
    widest = {2: 3, 3: 2}.get(case.d, 1) if case.shape == "chain" else 1 + (case.d == 2 and rng.random() < 0.4)
    width = int(rng.integers(1, min(widest, len(blocks[0])) + 1))
    states = [
        int(rng.integers(case.d)) if site in (0, width - 1) or rng.random() < 0.6 else "_" for site in range(width)
    ]
    if isinstance(lattice, dict) and width == 2:
        edges = list(enumerate((np.array(lattice["edges"]) - 1).tolist()))
        places = [[edge for edge in edges if edge[1][0] in block] for block in blocks]
    else:
        firsts = range(len(blocks[0]) + (0 if lattice == "ring" else 1 - width))
        places = [[(block[first], np.roll(block, -first)[:width].tolist()) for first in firsts] for block in blocks]
    if one_copy or rng.random() < 0.5:
        places = [places[rng.integers(len(places))]]
    chosen = _places(rng, len(places[0]))
    used = [of_copy[index] for of_copy in places for index in chosen]
    target = [{site: state for site, state in zip(sites, states, strict=True) if state != "_"} for _, sites in used]
    return {"pattern": " ".join(map(str, states)), "at": [number + 1 for number, _ in used]}, tuple(target)
