"""The time left, on a made-up clock."""

import dataclasses
import logging
from types import SimpleNamespace

import pytest
from workspace import TINY

from ctebd.cluster import progress
from ctebd.cluster.dispatch import Task
from ctebd.cluster.forecast import Forecast
from ctebd.questions.problem import Solution
from ctebd.store.folder import ResultsFolder, read_json
from ctebd.study import parse_sweep


def points(count, cost, **keys):
    sweep = parse_sweep(TINY | {"alpha": {"start": 0.1, "stop": 1, "count": count}} | keys)
    return [dataclasses.replace(point, cost=cost) for point in sweep.points()]


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    return clock


def test_each_method_is_corrected_by_its_own_points():
    overrated, underrated = points(12, 100), points(22, 1, method="l2")
    forecast = Forecast([*overrated, *underrated])
    assert forecast.left({}) == (1222, 100, False)
    for point in (*overrated[:2], *underrated[:2]):
        forecast.end(point.key, 10)
    assert forecast.left({}).seconds == pytest.approx(300, rel=0.1)


def test_a_point_under_way_corrects_its_like_before_any_has_ended():
    some = points(10, 1)
    left = Forecast(some).left({some[0].key: 50})
    assert left.measured
    assert left.seconds > 9 * 50


def test_the_time_left_counts_the_workers_and_not_the_wait_for_them(tmp_path, clock, caplog):
    caplog.set_level(logging.INFO, "ctebd")
    folder, some = ResultsFolder(tmp_path), points(40, 100)
    run = progress.RunProgress(folder, some)
    tasks = [Task([point], 0.0) for point in some[:2]]
    for clock.now in (0.0, 500.0, 1000.0):
        run.waiting("[Priority]")
        run.show(tasks, {})
    assert caplog.messages[0] == "Waiting for workers: [Priority]"
    assert caplog.messages[1:] == ["0% of the work: 0/40 points, waiting for workers: [Priority]"] * 2
    assert read_json(folder.activity)["running"] == []

    run.waiting(None)
    for first in (0, 2):  # two workers, and ten seconds for a point
        for _ in range(10):
            run.show(tasks, {})
            clock.now += 1
        for point in some[first : first + 2]:
            folder.write_point(point.key, {}, Solution({}), 10.0)
            run.advance(point.key)
        tasks = [Task([point], clock.now) for point in some[first + 2 : first + 4]]
    run.show(tasks, {})
    assert read_json(folder.activity)["seconds_left"] == pytest.approx(180, rel=0.05)


def test_a_steady_start_from_the_whole_vector_is_not_priced_as_steps():
    keys = {"model": "tasep", "alpha": 1, "beta": 1, "chi": 10, "dt": 0.01, "times": 0}
    small, large = (
        [parse_sweep(keys | {"N": N, "initial": initial}).points()[0].cost for initial in ("steady", "empty")]
        for N in (10, 40)
    )
    assert small[0] == small[1]
    assert large[0] > 100 * large[1]
