"""Snapshots, and the journal that a point resumes from."""

import math

import numpy as np
import pytest

from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.snapshots import Resumable, flattened, unflattened
from ctebd.algorithms.status import not_converged
from ctebd.states.mps import MPS
from ctebd.states.state import OnCells


def test_data_comes_back_exactly():
    state = OnCells.of_sites(MPS.from_dense(np.random.default_rng(0).random(8)))
    plain = {0.1: (math.inf, None, "a"), "b": [np.arange(6).reshape(2, 3), np.zeros((0, 2)), np.array(True)]}
    got, result = unflattened(flattened([plain, Result(state, 1 / 3, status=not_converged("why"))]))
    np.testing.assert_equal(got, plain)
    assert (result.value, result.status) == (1 / 3, not_converged("why"))
    np.testing.assert_array_equal(result.state.vector(), state.vector())


@pytest.mark.parametrize("name", ['"subprocess", "Popen"', '"ctebd.algorithms.journal", "Journal"'])
def test_a_file_makes_nothing_but_data(name):
    with pytest.raises(ValueError, match="holds no data"):
        unflattened({"json": np.frombuffer(f'{{"class": [{name}, []]}}'.encode(), np.uint8)})


class StoppingAlways(Checkpoints):
    stored = ()

    def load(self):
        return list(self.stored)

    def due(self):
        return True

    def save(self, snapshot):
        self.stored = [snapshot]
        raise InterruptedError


class Counter(Resumable):
    kept = ("count",)
    count = 0


def test_nested_work_is_done_once_however_often_it_is_stopped():
    steps, checkpoints = [], StoppingAlways()

    def count(journal, name, depth):
        counter, inner = journal.keep(Counter()), []
        for index in range(2 if depth else 0):
            inner.append(journal.entry(lambda index=index: count(journal, f"{name}{index}", depth - 1)))
        while counter.count < 2:
            counter.count += 1
            steps.append(name)
            journal.pause()
        journal.charge(1.0)
        return [name, inner]

    def program(checkpoints):
        journal = Journal(checkpoints)
        return journal.entry(lambda: count(journal, "", 2)), journal.spent

    expected, all_steps = program(Checkpoints()), list(steps)
    steps.clear()
    for _ in all_steps:
        with pytest.raises(InterruptedError):
            program(checkpoints)
    assert program(checkpoints) == expected and expected[1] == 7
    assert steps == all_steps
