"""Reactions at listed sites, at all pairs, along undirected links, and with rates that count neighbours.

The reference is a generator filled in configuration by configuration, from plain Python functions.
"""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import expm

import ctebd
from ctebd import StudyError
from ctebd.study import parse_sweep

GRID = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
CHAIN = [(site, site + 1) for site in range(5)]
STAR = [(0, 1), (2, 0), (0, 3), (4, 0)]  # the sixth site is alone
START = (1, 0, 0, 1, 1, 0)
METHODS = {
    "exact": ({"method": "exact"}, 1e-10),
    "tebd": ({"method": "svd", "chi": 64, "dt": 0.01}, 1e-4),
    "gillespie": ({"method": "gillespie", "trajectories": 20_000}, 0.018),
}


def model(*reactions, states=(0, 1)):
    keys = ("from", "to", "rate", "at")
    return {"states": states, "reactions": [dict(zip(keys, reaction, strict=False)) for reaction in reactions]}


def listed(edges, **keys):
    return {"edges": (np.array(edges) + 1).tolist(), **keys}


def around(x, site, edges):
    return [x[a + b - site] for a, b in edges if site in (a, b)]


def density(moves, d=2, time=0.7):
    """`moves(x)` gives each way out of a configuration: the new states of some sites, and the rate."""
    table = list(itertools.product(range(d), repeat=len(START)))
    H = np.zeros((len(table),) * 2)
    for x in table:
        for changes, rate in moves(x):
            H[table.index(tuple(changes.get(site, state) for site, state in enumerate(x))), table.index(x)] += rate
            H[table.index(x), table.index(x)] -= rate
    return expm(H * time)[:, table.index(START)] @ (np.array(table) > 0)


def glauber(edges):
    def moves(x):
        for site in range(6):
            field = 0.4 * sum(2 * state - 1 for state in around(x, site, edges)) + 0.1 * (site + 1)
            yield {site: 1 - x[site]}, 1 / (1 + math.exp(2 * field * (2 * x[site] - 1)))

    return moves


def linear(x):
    for site in range(6):
        ill = around(x, site, STAR).count(1)
        yield {site: 1 - x[site]}, 2 - 0.3 * ill if x[site] else 0.1 + 0.7 * ill


def far(x):
    for a, b in itertools.permutations(range(6), 2):
        yield {b: 1}, (x[a], x[b]) == (1, 0) and (a + 1) / abs(a - b) ** 2.5
    yield {4: 0, 1: 1}, (x[4], x[1]) == (1, 0) and 2
    yield {0: 0, 5: 0}, (x[0], x[5], x[2]) == (1, 1, 0) and 3


def links(x):
    for a, b in [*GRID, *(edge[::-1] for edge in GRID)]:
        yield {a: 0, b: 1}, (x[a], x[b]) == (1, 0) and (a + 1) / (b + 1)
        yield {a: 0, b: 0}, a < b and x[a] == x[b] == 1 and 0.5


SPINS = {
    "model": model((0, 1, "1 / (1 + exp(-2 * h))"), (1, 0, "1 / (1 + exp(2 * h))")),
    "h": "0.4 * (neighbours(1) - neighbors(0)) + 0.1 * i",
}
CASES = {
    "spins on a grid": (SPINS | {"lattice": {"grid": [2, 3]}}, glauber(GRID)),
    "spins on a chain": (SPINS, glauber(CHAIN)),
    "spins on a ring": (SPINS | {"lattice": "ring"}, glauber([*CHAIN, (5, 0)])),
    "linear": (
        {
            "model": model((0, 1, "0.1 + 0.7 * neighbours(1)"), (1, 0, "2 - 0.3 * neighbours(1)")),
            "lattice": listed([*STAR, (1, 0)]),
        },
        linear,
    ),
    "far": (
        {
            "model": model(
                ("10", "11", "i / abs(i - j)^2.5", "pairs"),
                ("10", "01", 2, [[5, 2]]),
                ("1 1 _ 0", "0 0 _ 0", 3, [[1, "N", 2, 3]]),
            )
        },
        far,
    ),
    "undirected": (
        {
            "model": model(("10", "01", "i / j"), ("11", "00", 0.5)),
            "lattice": listed([*GRID, (4, 1)], undirected=True),
        },
        links,
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_against_the_definition(case, method):
    (keys, moves), (settings, tolerance) = CASES[case], METHODS[method]
    found = ctebd.run(**keys, **settings, N=6, times=0.7, initial={"configuration": list(START)})
    np.testing.assert_allclose(found.density[0], density(moves), atol=tolerance)


def chain_of(**keys):
    return parse_sweep({"method": "gillespie", "times": 1} | keys).points()[0].problem().chain


@pytest.mark.parametrize(
    "rate", ["2 * neighbours(1)", "(2 + sin(t)) * neighbours(1)", "neighbours(1) / (neighbours(0) + neighbours(1))"]
)
def test_a_linear_rate_is_one_move_for_each_neighbour_even_on_a_hub(rate):
    chain = chain_of(model=model((0, 1, rate)), lattice=listed([(0, site) for site in range(1, 2000)]))
    assert sum(len(event.places) for event in chain.events) == 2 * 1999


def test_a_rate_with_time_and_neighbours():
    """Only the clock differs: the integral of 2 t up to sqrt(0.7) is 0.7."""
    rates = model((0, 1, "2 * t * (0.1 + 0.7 * neighbours(1))"), (1, 0, "2 * t * abs(2 - 0.3 * neighbours(1))"))
    keys = {"model": rates, "lattice": listed(STAR), "N": 6, "initial": {"configuration": list(START)}}
    for settings, tolerance in (METHODS["exact"], METHODS["gillespie"]):
        found = ctebd.run(**keys, **settings, times=math.sqrt(0.7))
        np.testing.assert_allclose(found.density[0], density(linear), atol=max(tolerance, 1e-7))


@pytest.mark.parametrize(
    ("lattice", "current"),
    [
        ("open", [0, 0, -2, -2, -2, -2, 0]),
        ("ring", [np.nan, 2, 0, 0, 0, 0, 2]),
        (listed([(0, 1), (1, 5)]), [np.nan, 0, -2]),
        (listed([(0, 1), (4, 5)]), [np.nan, 0, 0]),
    ],
)
def test_a_move_between_listed_sites_counts_on_the_bonds_that_it_crosses(lattice, current):
    keys = {"model": model(("10", "01", 2, [[6, 2]])), "N": 6, "initial": {"configuration": "000001"}}
    np.testing.assert_allclose(ctebd.run(**keys, lattice=lattice, method="exact", times=0).current[0], current)


@pytest.mark.parametrize("keys", [{"model": "contact", "infection": 0.7}, {"model": "ssep"}])
def test_a_model_with_mirror_images_acts_once_in_each_direction(keys):
    common = {"method": "exact", "times": 1, "initial": {"configuration": "100110"}}
    ring = ctebd.run(**keys, **common, lattice="ring", N=6)
    both_ways = listed([*CHAIN, (5, 0), *(edge[::-1] for edge in CHAIN)], undirected=True)
    np.testing.assert_allclose(ctebd.run(**keys, **common, lattice=both_ways).density, ring.density, atol=1e-13)


def test_new_names_stay_the_models_own():
    chain = chain_of(model=model(("10", "01", "j * weight * neighbours")), N=3, j=2, weight=3, neighbours=5)
    assert chain.events[0].rates.tolist() == [30, 30]


def test_a_points_identity_has_its_sites():
    keys = {"N": 5, "method": "exact", "times": 1}
    points = [parse_sweep(keys | {"model": model(("10", "01", 1, [at]))}).points()[0] for at in ([1, 3], [1, 4])]
    assert points[0].key != points[1].key


def test_the_edges_of_a_grid():
    assert chain_of(model="ssep", lattice={"grid": [2, 3], "periodic": [False, True]}).lattice.edges == (
        *((0, 1), (0, 3), (1, 2), (1, 4), (2, 0), (2, 5)),
        *((3, 4), (4, 5), (5, 3)),
    )


HUB = listed([(0, site) for site in range(1, 12)])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": model(("10", "01", 1, [[1, 7]]))}, "no site 7 when N = 6"),
        ({"model": model(("10", "01", 1, [[6, "N"]]))}, "has a site twice"),
        ({"model": model(("10", "01", 1, [[1, 3], [1, 3]]))}, "is repeated"),
        ({"model": model(("10", "01", 1, [[1, 2, 3]]))}, "3 site.*states for 2"),
        ({"model": model(("10", "01", 1, [[1, 2], "last"]))}, "every place"),
        ({"model": model((1, 0, 1, "pairs"))}, "two sites"),
        ({"model": model(("10", "01", 1, "pairs")), "N": 1001}, "limit of 1000"),
        ({"model": model(("10", "01", 1, "pairs")), "N": 201}, "limit is 200 sites"),
        ({"model": model(("10", "01", "i - j", "pairs"))}, r"-1 at sites \[1, 2\]"),
        ({"model": model((1, 0, "j"))}, "j: it is missing"),
        ({"model": model(("10", "01", "weight"))}, "weight: it is missing"),
        ({"model": model(("10", "01", "neighbours(1)"))}, "only a reaction of one site"),
        ({"model": model((1, 0, "neighbours(I)"))}, "'I' is not one of the model's states"),
        ({"model": model((1, 0, "neighbours(0, 1)"))}, "the name of one state"),
        ({"model": model((1, 0, "1 - neighbours(1)"))}, r"neighbours\(1\) = 2: the rate is -1 at site 2"),
        ({"model": model((1, 0, "neighbours(1)^2")), "lattice": HUB, "N": 12}, "site 1 has 11 .* limit is 10"),
        ({"model": model((1, 0, 1)), "times": "neighbours(1)"}, "times"),
        ({"model": "asep", "q": 0.5, "lattice": listed(GRID, undirected=True)}, "mirror image.*differ"),
        ({"model": model(("11", "00", "i")), "lattice": listed(GRID, undirected=True)}, "own mirror image"),
        ({"model": "ssep", "lattice": {"grid": [3, 3]}}, "has 9 sites, but N = 6"),
        ({"model": "ssep", "lattice": {"grid": [2, 3], "periodic": True}}, "3 sites or more"),
        ({"model": "ssep", "lattice": {"grid": [2, 2, 2, 2]}}, "three"),
        ({"model": "ssep", "lattice": {"grid": [1000, 1000]}}, "limit of 100,000"),
        (
            {"model": model(("10", "01", 1, "pairs")), "N": 20, "method": "svd", "chi": 4, "dt": 0.1},
            "too wide for TEBD",
        ),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        chain_of(**{"N": 6} | keys)
