"""A start is refused just if two of its particles could overlap."""

import itertools
import re

import numpy as np
import pytest

import ctebd
from ctebd.study import parse_sweep


@pytest.mark.parametrize("lattice", ["open", "ring"])
def test_random_mixtures_of_configurations(lattice):
    rng, N, refused = np.random.default_rng(0), 8, 0
    keys = {"model": "tasep", "N": N, "lattice": lattice, "method": "exact", "times": 1}
    keys |= {"alpha": 1, "beta": 1} if lattice == "open" else {}
    for _ in range(100):
        footprint, vector, overlaps = int(rng.integers(2, 6)), np.zeros((2,) * N), set()
        for configuration in (rng.random((3, N)) < 0.15).astype(int):
            vector[tuple(configuration)] += rng.uniform(0.1, 1)
            for a, b in itertools.permutations(np.flatnonzero(configuration) + 1, 2):
                if 0 < ((b - a) % N if lattice == "ring" else b - a) < footprint:
                    overlaps.add((a, b))
        try:
            parse_sweep(keys | {"footprint": footprint, "initial": ctebd.MPS.from_dense(vector)})
        except ctebd.StudyError as error:
            refused += 1
            assert tuple(map(int, re.search(r"sites (\d) and (\d) would overlap", str(error)).groups())) in overlaps
        else:
            assert not overlaps
    assert 20 < refused < 80


def test_long_particles_on_a_long_chain():
    """By t = 1 the first particle has entered or not, and it blocks the second."""
    ds = ctebd.run(model="tasep", N=2000, footprint=300, alpha=0.5, beta=1, method="gillespie", times=1)
    assert ds.density.sum().item() == pytest.approx(1 - np.exp(-0.5), abs=0.02)
