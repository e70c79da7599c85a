"""Rings, graphs, wide reactions and footprints, as a study names them."""

import warnings
from itertools import combinations

import numpy as np
import pytest

import ctebd
from ctebd import StudyError
from ctebd.study import parse_sweep

BASE = {"model": "tasep", "N": 6, "alpha": 0.3, "beta": 0.6, "chi": 4, "dt": 0.1, "times": 1}
RING = {"lattice": "ring", "alpha": None, "beta": None}
MERGE = {"lattice": {"edges": [[1, 3], [2, 3], [3, 4]]}, "N": 4}
COMPLETE = {"lattice": {"edges": [list(pair) for pair in combinations(range(1, 41), 2)]}, "N": 40}
GENE = {"hop": {"file": "codons.csv", "sequence": "gene.fasta"}, "beta": None, "N": 3}


def own(source, target, rate=1, states=(0, 1), **reaction):
    model = {"states": states, "reactions": [{"from": source, "to": target, "rate": rate, **reaction}]}
    return {"model": model, "alpha": None, "beta": None}


def sweep(changes, folder="."):
    return parse_sweep({key: value for key, value in (BASE | changes).items() if value is not None}, folder)


def exact(changes):
    return ctebd.run(**BASE | {"method": "exact", "chi": None, "dt": None} | changes).isel(time=-1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (MERGE | {"N": [4, 3]}, "lattice: edge 3 has site 4, but there is none at N = 3"),
        (MERGE | own("10", "01") | {"N": 3}, "lattice: edge 3 has site 4"),
        ({"lattice": {"edges": [[0, 1]]}}, "lattice: .*no site 0"),
        ({"lattice": {"edges": [[1, 2], [2, 3], [1, 2]]}}, "lattice: .*edge 3.*repeats edge 1"),
        ({"lattice": {"edges": [[1, 2], [2, 2]]}}, "lattice: .*edge 2.*loop"),
        ({"lattice": {"file": "nowhere.csv"}}, "lattice: .*nowhere.csv"),
        ({"lattice": [[1, 2], [2, 3]]}, "lattice: write a graph as {edges"),
        ({"lattice": "rign"}, "lattice: .*did you mean 'ring'"),
        (RING | {"alpha": 0.3}, "alpha: .*no such end"),
        (RING | {"beta": 0.3}, "beta: .*no such end"),
        (RING | {"N": 2}, "lattice: a ring needs 3 sites"),
        (RING | {"hop": {"sites": [1] * 5}}, "hop: .*needs 6"),
        (
            {"lattice": {"grid": [3, 3], "periodic": True}, "N": 9, "alpha": None, "beta": None, "tilt": 1},
            "tilt: tasep counts entries, and this lattice has none",
        ),
        (RING | own(0, 1, at="first"), "no first site"),
        (RING | {"observables": "entropy"}, "entropy .*needs lattice: open"),
        (MERGE | {"observables": "triple"}, "triple .*a graph"),
        (MERGE | own("1 _ 0", "0 _ 1"), "on a graph a reaction acts on one site or one edge"),
        (own("1 _ 0", "0 1 _"), "_ leaves a site alone"),
        (own("1 _ _ _ 0", "0 _ _ _ 1"), "limit of 4"),
        ({"footprint": [2, 7]}, r"footprint: 7 sites are too many .* N = 6 \(at footprint=7\)"),
        (RING | {"footprint": 6}, "footprint: 6 sites are too many"),
        ({"footprint": 0}, "footprint: it must be at least 1"),
        (MERGE | {"footprint": 2}, "footprint: .*not on a graph"),
        (own("10", "01") | {"footprint": 2}, "footprint: only the particles of tasep"),
        ({"footprint": 3, "initial": {"configuration": "010100"}}, "initial: .*sites 2 and 4 would overlap"),
        (RING | {"footprint": 2, "initial": {"configuration": "100001"}}, "initial: .*sites 6 and 1 would overlap"),
        ({"footprint": 2, "initial": 0.1}, "initial: .*would overlap"),
        ({"footprint": 4, "initial": {"particles": 3}}, "initial: particles: 3 do not fit.*room for 2"),
        (RING | {"footprint": 4, "initial": {"particles": 2}}, "initial: particles: 2 do not fit.*room for 1"),
        ({"initial": {"particles": -1}}, "initial: particles: it must be at least 0"),
        ({"initial": {"particles": 1.5}}, "initial: .*1.5 is not a whole number"),
        (GENE, "hop: .*gene.fasta.*codon 2, CCC, is not in the table"),
        (COMPLETE, r"too wide for TEBD: it is \d+ sites wide.*gillespie"),
        ({"footprint": 64, "N": 200}, "too wide for TEBD.*limit of 64 states"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_before_any_work(changes, message, tmp_path):
    (tmp_path / "codons.csv").write_text("ATG,1\nAAA,2")
    (tmp_path / "gene.fasta").write_text("ATGCCCAAA")
    with pytest.raises(StudyError, match=message):
        sweep(changes, tmp_path)


def test_the_widest_lattices_that_the_manual_promises_are_accepted():
    def ladder(legs, rungs=20):
        sites = np.arange(1, legs * rungs + 1).reshape(rungs, legs)
        pairs = [(sites[:-1], sites[1:]), (sites[:, :-1], sites[:, 1:])]
        edges = np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
        return {"lattice": {"edges": edges}, "N": sites.size}

    wide = own("1 _ _ 0", "0 _ _ 1")
    for changes in (ladder(6), {"footprint": 63, "N": 200}, RING | {"footprint": 7, "N": 50}, RING | wide | {"N": 20}):
        assert sweep(changes).points()
    for changes in (ladder(7), RING | {"footprint": 8, "N": 50}):
        with pytest.raises(StudyError, match="too wide"):
            sweep(changes)
    assert sweep(COMPLETE | {"method": "gillespie", "chi": None, "dt": None}).points()


@pytest.mark.parametrize("name", ["lattice", "footprint", "damping", "coverage", "particles", "pow", "ln"])
@pytest.mark.parametrize("method", ["exact", "weighted", "damped"])
def test_a_models_own_parameter_keeps_its_name(name, method):
    """Sites fill at that rate. None of the values would do for ctebd's own key."""
    rates = np.array([2.5, 7.5])
    direct, indirect = own(0, 1, name), own(0, 1, "r") | {"r": f"1 * {name}"}
    for model in (direct, indirect):
        ds = ctebd.run(**BASE | model | {name: rates, "method": method, "times": 0.2}).isel(time=0)
        np.testing.assert_allclose(ds.density.sel(site=3), 1 - np.exp(-0.2 * rates), rtol=1e-9)
        assert ds.sizes["bond"] == 7 and "edges" not in ds.attrs
    as_entry = exact({"alpha": name, name: 0.3})
    np.testing.assert_array_equal(as_entry.density, exact({}).density)


def test_a_state_called_underscore_stays_a_state():
    keys = {"initial": {"configuration": "A_A___"}, "observables": "occupation"}
    named = exact(own("A _", "_ A", states=["_", "A"]) | keys)
    plain = exact(own("10", "01") | keys | {"initial": {"configuration": "101000"}})
    np.testing.assert_array_equal(named.occupation, plain.occupation)
    assert named.occupation.sel(state="A", site=2) > 0.1


@pytest.mark.parametrize(
    ("lattice", "source", "at", "sites"),
    [
        ("open", "0 0", "last", [5, 6]),
        ("ring", "0 0", 6, [1, 6]),
        ("ring", "0 _ 0", 5, [1, 5]),
        ({"edges": [[5, 2], [2, 1], [4, 2], [1, 3], [3, 6]]}, "0 0", 3, [2, 4]),
        ({"edges": [[5, 2], [2, 1], [4, 2], [1, 3], [3, 6]]}, "0 0", "last", [3, 6]),
        ({"edges": [[5, 2], [2, 1], [4, 2], [1, 3], [3, 6]]}, "0", "first", [4, 5]),
    ],
)
def test_at_counts_the_lattices_own_places(lattice, source, at, sites):
    ds = exact(own(source, source.replace("0", "1"), at=at) | {"lattice": lattice})
    assert ds.site[ds.density > 1e-9].values.tolist() == sites


def test_on_a_graph_i_is_an_edges_first_site_and_values_by_site_follow_the_edges():
    keys = {"lattice": {"edges": [[3, 1], [2, 4]]}, "N": 4, "initial": {"configuration": "0110"}, "times": 0}
    for rate, currents in (("i", [3, 2]), ({"sites": [5, 7]}, [5, 7])):
        np.testing.assert_allclose(exact(own("10", "01", rate) | keys).current, [np.nan, *currents])


def test_an_axis_of_lattices_gives_the_ends_only_to_those_that_have_them(tmp_path):
    (tmp_path / "line.csv").write_text("from,to\n" + "".join(f"{site},{site + 1}\n" for site in range(1, 6)))
    lattices = ["open", "ring", {"file": tmp_path / "line.csv"}]
    with warnings.catch_warnings(action="error"):
        ds = exact({"lattice": lattices, "initial": {"particles": 2}, "times": "steady"})
    chain, ring, line = (ds.isel(lattice=k) for k in range(3))
    np.testing.assert_allclose(line.density, chain.density)
    np.testing.assert_allclose(line.current[1:6], chain.current[1:6])
    np.testing.assert_allclose(ring.current, [np.nan, *[2 * 4 / (6 * 5)] * 6])
