"""Sets of configurations as decision diagrams, and all that moves can reach from one.

A node is the set of the ways to finish a configuration from some level on. It has a child for each state of that level.
Closures are found by saturation (Ciardo, Luettgen and Siminiceanu, 2001): each node is closed before its parents are.
"""

from collections.abc import Iterable, Sequence

NONE, END = 0, 1  # the empty set, and the set of the one way to finish where no level is left
Move = tuple[tuple[int, int, int], ...]  # (level, from, to), by ascending level


class Undecided(Exception):
    """The sets of configurations are too intricate to work out."""


class Diagram:
    """The nodes of some sets. It raises Undecided once it has been asked for more than `most_work` of them."""

    def __init__(self, d: int, most_work: float, advice: str = "") -> None:
        self._refusal = f"the configurations that the start can reach are too intricate to work out{advice}"
        self.d, self.work, self._most_work = d, 0, most_work
        self.children: list[tuple[int, ...]] = [(NONE,) * d, ()]
        self._nodes = {self.children[NONE]: NONE}
        self._unions: dict[tuple[int, int], int] = {}
        self._differences: dict[tuple[int, int], int] = {}

    def node(self, children: Sequence[int]) -> int:
        self.work += 1
        if self.work > self._most_work:
            raise Undecided(self._refusal)
        found = self._nodes.setdefault(key := tuple(children), len(self.children))
        if found == len(self.children):
            self.children.append(key)
        return found

    def product(self, allowed: Sequence[Iterable[bool]]) -> int:
        """From the states that each level may have."""
        below = END
        for states in reversed(allowed):
            below = self.node([below if state else NONE for state in states])
        return below

    def single(self, configuration: Sequence[int]) -> int:
        return self.product([[state == own for state in range(self.d)] for own in configuration])

    def example(self, node: int) -> list[int]:
        configuration = []
        while node != END:
            state, node = next(pair for pair in enumerate(self.children[node]) if pair[1])
            configuration.append(state)
        return configuration

    def union(self, a: int, b: int) -> int:
        if a == b or not a or not b:
            return a or b
        key = (a, b) if a < b else (b, a)
        if (found := self._unions.get(key)) is None:
            pairs = zip(self.children[a], self.children[b], strict=True)
            found = self._unions[key] = self.node([self.union(x, y) for x, y in pairs])
        return found

    def difference(self, a: int, b: int) -> int:
        if a == b or not a or not b:
            return NONE if a == b else a
        if (found := self._differences.get((a, b))) is None:
            pairs = zip(self.children[a], self.children[b], strict=True)
            found = self._differences[a, b] = self.node([self.difference(x, y) for x, y in pairs])
        return found

    def frozen(self, node: int, moves: Iterable[Move]) -> int:
        """The part of a set in which no move can be made."""
        starting, known = _by_level(moves), dict[tuple, int]()

        def rest(level: int, node: int, pending: frozenset[Move]) -> int:
            if node <= END:
                return node
            if (node, pending) not in known:
                children, open_moves = [], [*pending, *starting.get(level, ())]
                for state, child in enumerate(self.children[node]):
                    left = [m if m[0][0] > level else m[1:] for m in open_moves if m[0][0] > level or m[0][1] == state]
                    children.append(NONE if () in left else rest(level + 1, child, frozenset(left)))
                known[node, pending] = self.node(children)
            return known[node, pending]

        return rest(0, node, frozenset())

    def doubled(self, node: int, known: dict[int, int]) -> int:
        """The pairs (x, x) of a set, with the levels of the two interleaved."""
        if node > END and node not in known:
            inner = [self.doubled(child, known) for child in self.children[node]]
            known[node] = self.node(
                [self.node([x if s == t else NONE for t in range(self.d)]) for s, x in enumerate(inner)]
            )
        return known.get(node, node)

    def firsts(self, pairs: int, known: dict[int, int]) -> int:
        """Every x that is in some interleaved pair (x, y)."""
        if pairs > END and pairs not in known:
            children = [NONE] * self.d
            for state, child in enumerate(self.children[pairs]):
                for rest in self.children[child]:
                    children[state] = self.union(children[state], self.firsts(rest, known))
            known[pairs] = self.node(children)
        return known.get(pairs, pairs)


class Closure:
    """Everything that some moves lead to, in any number of steps."""

    def __init__(self, diagram: Diagram, moves: Iterable[Move]) -> None:
        self._diagram, self._starting = diagram, _by_level(moves)
        self._closed: dict[int, int] = {NONE: NONE, END: END}
        self._fired: dict[tuple[int, Move], int] = {}

    def of(self, node: int, level: int = 0) -> int:
        if (found := self._closed.get(node)) is None:
            below = [self.of(child, level + 1) for child in self._diagram.children[node]]
            found = self._closed[node] = self._close(level, below)
        return found

    def after(self, node: int, move: Move) -> int:
        """Where one more move leads from a closed set, and all that follows from there."""
        return self._fire(0, node, move)

    def _close(self, level: int, children: list[int]) -> int:
        """The children are closed already."""
        growing = True
        while growing:
            growing = False
            for move in self._starting.get(level, ()):
                _, source, target = move[0]
                wider = self._diagram.union(children[target], self._fire(level + 1, children[source], move[1:]))
                growing |= wider != children[target]
                children[target] = wider
        return self._diagram.node(children)

    def _fire(self, level: int, node: int, move: Move) -> int:
        if not node or not move:
            return node
        if (found := self._fired.get((node, move))) is None:
            before, (at, source, target) = self._diagram.children[node], move[0]
            if at == level:
                children = [NONE] * len(before)
                children[target] = self._fire(level + 1, before[source], move[1:])
            else:
                children = [self._fire(level + 1, child, move) for child in before]
            found = self._fired[node, move] = self._close(level, children)
        return found


def reversed_moves(moves: Iterable[Move]) -> list[Move]:
    return [tuple((level, target, source) for level, source, target in move) for move in moves]


def _by_level(moves: Iterable[Move]) -> dict[int, list[Move]]:
    starting: dict[int, list[Move]] = {}
    for move in moves:
        starting.setdefault(move[0][0], []).append(move)
    return starting
