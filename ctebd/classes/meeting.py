"""A quick sufficient proof that every configuration can reach one and the same."""

from ctebd.classes.diagram import Move


def fills(moves: list[Move], N: int, d: int, filling: int) -> bool:
    """Whether any configuration can reach the one with this state on every site. False proves nothing.

    Suppose that some sites can all be filled without touching the others. One more joins them if it can be filled from
    any state by moves that ask only for that filling on them, since whatever they leave there can be undone.
    """
    involved: list[list[Move]] = [[] for _ in range(N)]
    for move in moves:
        for level, _, _ in move:
            involved[level].append(move)
    filled, candidates = [False] * N, list(range(N))
    while candidates:
        site = candidates.pop()
        if filled[site]:
            continue
        changes = []
        for move in involved[site]:
            if all(level == site or (filled[level] and source == filling) for level, source, _ in move):
                changes += [change[1:] for change in move if change[0] == site]
        reaching = {filling}
        for _ in range(d - 1):
            reaching |= {source for source, target in changes if target in reaching}
        if len(reaching) == d:
            filled[site] = True
            candidates += [level for move in involved[site] for level, _, _ in move if not filled[level]]
    return all(filled)
