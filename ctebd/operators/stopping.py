"""Whether a move meets a target, as a signed sum of products of indicators of single sites."""

from collections import Counter
from functools import lru_cache

from ctebd.models.target import Target

Masks = tuple[tuple[int, tuple[bool, ...]], ...]  # sites, each with the states that it may be in
Polynomial = list[tuple[int, Masks]]
States = tuple[int, ...]


@lru_cache(maxsize=2)
def places(target: Target, d: int) -> list[Masks]:
    """The target is met where any of these holds."""
    allowed = [tuple(row) for row in target.allowed(d).tolist()]
    return [tuple(zip(sites, allowed, strict=True)) for sites in target.sites.tolist()]


def sparing(target: Target, d: int, sites: list[int], before: States, after: States) -> Polynomial:
    """A function of the other sites: 1 where the move neither makes nor breaks a place of the target, and else 0."""
    return _none_of(_threats(target, d, sites, before, after) | _threats(target, d, sites, after, before))


def entries(target: Target, d: int, sites: list[int], before: States, after: States) -> Polynomial:
    """Likewise, 1 where the move completes a place of the target."""
    terms = Counter[Masks]({(): 1})
    terms.subtract({masks: sign for sign, masks in _none_of(_threats(target, d, sites, before, after))})
    return [(sign, masks) for masks, sign in terms.items() if sign]


@lru_cache(maxsize=2)
def _watching(target: Target, d: int) -> dict[int, list[Masks]]:
    watching: dict[int, list[Masks]] = {}
    for masks in places(target, d):
        for site, _ in masks:
            watching.setdefault(site, []).append(masks)
    return watching


def _threats(target: Target, d: int, sites: list[int], before: States, after: States) -> set[Masks]:
    """What the other sites need for a place to hold after the move, where it did not before."""

    def holds(masks: Masks, states: States) -> bool:
        own = dict(zip(sites, states, strict=True))
        return all(mask[own[site]] for site, mask in masks if site in own)

    near = {masks for site in sites for masks in _watching(target, d).get(site, ())}
    made = [masks for masks in near if holds(masks, after) and not holds(masks, before)]
    return {tuple((site, mask) for site, mask in masks if site not in sites) for masks in made}


def _none_of(conditions: set[Masks]) -> Polynomial:
    """The product of 1 less each. A condition on one site adds no term, so a site may have many neighbours."""
    terms = Counter[Masks]({(): 1})
    for condition in sorted(conditions, key=lambda own: (len(own), own)):
        factor: Polynomial = [(1, ()), (-1, condition)]
        if len(condition) == 1:
            ((site, mask),) = condition
            factor = [(1, ((site, tuple(not allowed for allowed in mask)),))]
        product = Counter[Masks]()
        for masks, sign in terms.items():
            for other_sign, other in factor:
                if (both := _both(masks, other)) is not None:
                    product[both] += sign * other_sign
        terms = product
    return [(sign, masks) for masks, sign in terms.items() if sign]


def _both(one: Masks, other: Masks) -> Masks | None:
    """None if they exclude each other."""
    masks = dict(one)
    for site, mask in other:
        masks[site] = tuple(map(min, masks.get(site, mask), mask))
    return tuple(sorted(masks.items())) if all(map(any, masks.values())) else None
