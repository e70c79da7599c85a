"""Input that can be computed, but probably means something else, gives a warning. Its neighbours give none."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import ctebd
from ctebd.cli import main
from ctebd.study import load_study, parse_sweep

pytestmark = pytest.mark.filterwarnings("error::ctebd.ResultWarning")

EXACT = {"method": "exact", "times": "steady"}
ONE_WAY = [[1, 2], [2, 3]]
BOTH_WAYS = [[1, 2], [2, 1], [2, 3], [3, 2]]


def queues(names="01234567", hops=None, ends=None):
    """Each site holds up to seven particles, which move on one by one."""
    up, down = list(itertools.pairwise(names)), [pair[::-1] for pair in itertools.pairwise(names)]
    reactions = [{"from": [a, b], "to": [c, d], "rate": 1, **(hops or {})} for a, c in down for b, d in up]
    reactions += [{"from": a, "to": b, "rate": 0.3, "at": "first", **(ends or {})} for a, b in up]
    reactions += [{"from": a, "to": b, "rate": 1, "at": "last", **(ends or {})} for a, b in down]
    return {"model": {"states": list(names), "reactions": reactions}, "N": 4} | EXACT


def own(states, *changes):
    reactions = [dict(zip(("from", "to"), change.split(">"), strict=True), rate=1) for change in changes]
    return {"model": {"states": list(states), "reactions": reactions}, "N": 3} | EXACT


@pytest.mark.parametrize(
    "keys",
    [
        queues(),
        queues("eabcdfgh"),
        queues(hops={"flow": 1}),
        queues(ends={"flow": 1}),
        own("012", "10>01", "20>11", "11>00"),
        own("0AB", "A0>0A", "AA>0B"),
    ],
)
def test_several_particles_on_a_site_need_a_flow(keys):
    with pytest.warns(ctebd.ResultWarning, match="`current` takes every occupied site for one.*`flow`") as caught:
        parse_sweep(keys)
    assert len(caught) == 1
    parse_sweep(keys | {"observables": "occupation"})


def test_with_a_flow_the_current_is_what_enters():
    ds = ctebd.run(**queues(hops={"flow": 1}, ends={"flow": 1}), observables=["current", "occupation"])
    entering = 0.3 * (1 - ds.occupation.sel(site=1, state="7").item())
    assert entering == pytest.approx(0.29995, abs=1e-5)
    assert ds.current.values.ravel() == pytest.approx([entering] * 5)


@pytest.mark.parametrize(
    "keys",
    [
        own("012", "10>01", "20>02", "12>21"),
        own("012", "10>01", "20>02", "12>00"),
        own("SIR", "IS>II", "I>R"),
        own("EOC", "EE>OO", "CO>EE", "OE>EO", "E>C"),
    ],
)
def test_kinds_of_particle_are_not_taken_for_numbers(keys):
    assert len(parse_sweep(keys | {"initial": {"particles": 2}}).points()) == 1


def test_a_start_that_counts_sites_says_so():
    keys = queues() | {"times": 0, "observables": "occupation"}
    for initial in {"particles": 3}, 0.5:
        with pytest.warns(ctebd.ResultWarning, match="initial: .*counts occupied sites.*state: 1"):
            parse_sweep(keys | {"initial": initial})
    ds = ctebd.run(**keys, initial={"particles": 3, "state": 1})
    assert (ds.occupation.values @ np.arange(8)).sum() == pytest.approx(3)


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "contact", "infection": [1, 2]},
        {"model": "asep", "q": 0.5},
        {"model": "ssep"},
        own("01", "10>01", "11>00"),
    ],
)
def test_edges_both_ways_under_a_model_that_acts_both_ways(keys):
    with pytest.warns(ctebd.ResultWarning, match="sites 1 and 2 are joined both ways.*add up") as caught:
        parse_sweep(keys | EXACT | {"N": 3, "lattice": {"edges": BOTH_WAYS}})
    assert len(caught) == 1


def test_the_rates_of_both_edges_do_add_up():
    keys = {"model": "contact", "N": 3, "method": "exact", "times": 1, "initial": "step", "observables": "density"}
    with pytest.warns(ctebd.ResultWarning, match="both ways"):
        twice = ctebd.run(**keys, infection=1, lattice={"edges": BOTH_WAYS})
    once = ctebd.run(**keys, infection=2, lattice={"edges": ONE_WAY})
    assert twice.density.values == pytest.approx(once.density.values)


@pytest.mark.parametrize("keys", [{"model": "tasep"}, {"model": "asep", "q": 0}])
def test_a_model_that_acts_one_way_needs_both_edges(keys):
    assert len(parse_sweep(keys | EXACT | {"N": 3, "lattice": {"edges": BOTH_WAYS}}).points()) == 1


TASEP = {"model": "tasep", "N": 5, "alpha": 0.3, "beta": 0.6} | EXACT


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"hop": np.array([1, 0.5, 2, 3])}, "hop"),
        ({"hop": [1, 0.5, 2, 3, 4]}, "hop"),
        ({"hop": "1/dwell", "dwell": (1, 0.5, 2, 3)}, "dwell"),
        ({"model": "tasep-langmuir", "attach": 1, "detach": [1, 0.5, 2, 3, 4]}, "detach"),
        ({"lattice": {"edges": [[1, 3], [2, 3], [3, 4]]}, "N": 4, "hop": [1, 2, 3]}, "hop"),
    ],
)
def test_a_list_as_long_as_the_lattice_is_an_axis_and_points_to_sites(keys, name):
    with pytest.warns(ctebd.ResultWarning, match=rf"{name}: a list is an axis.*{name}: \{{sites: "):
        assert parse_sweep(TASEP | keys).grid.axes == {name: len(keys[name])}


@pytest.mark.parametrize(
    "keys",
    [
        {"hop": [1, 2, 3]},
        {"alpha": [0.1, 0.2, 0.3, 0.4]},
        {"hop": {"start": 1, "stop": 4, "count": 4}},
        {"hop": [1, 2, 3, 4], "N": [5, 6]},
    ],
)
def test_other_axes_are_just_axes(keys):
    assert parse_sweep(TASEP | keys).grid.axes.keys() == keys.keys()


@pytest.mark.parametrize(
    ("keys", "form"), [({"hop": np.array([1, 1, 0.5, 1])}, "sites"), ({"initial": [1, 1, 0, 0, 1]}, "configuration")]
)
def test_a_repeated_value_points_to_the_form_by_site(keys, form):
    with pytest.raises(ctebd.StudyError, match=rf"the value 1.0 is repeated.*\{{{form}: "):
        parse_sweep(TASEP | keys)


def test_the_command_shows_them(workspace, capsys):
    graph = {"model": "contact", "N": 3, "infection": 1, "lattice": {"edges": BOTH_WAYS}} | EXACT
    workspace.write_study(queues=queues(), graph=graph, axis=TASEP | {"hop": [1, 2, 3, 4]})
    assert main(["plan", str(workspace.study), "--results", str(workspace.results)]) == 0
    lines = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Warning: ")]
    assert all(word in line for word, line in zip(("`flow`", "both ways", "{sites:"), lines, strict=True))


@pytest.mark.parametrize(
    "study", sorted(Path(__file__).parents[2].glob("config/examples/*.yaml")), ids=lambda p: p.stem
)
def test_no_example_is_doubted(study):
    assert load_study(study).sweeps
