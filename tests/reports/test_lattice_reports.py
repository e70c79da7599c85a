"""The reports on rings, graphs and footprints."""

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import ctebd
from ctebd.reports import convergence, graph, output, overview, trotter

EDGES = [[1, 3], [2, 3], [3, 5], [5, 4]]
TASEP = {"model": "tasep", "N": 5, "alpha": 0.3, "beta": 0.6, "times": [1, 2]}
GRID = {"method": ["damped", "exact"], "chi": [2, 16], "dt": [0.2, 0.1, 0.05]}
RING = {"lattice": "ring", "alpha": None, "beta": None, "initial": {"configuration": "11000"}}


@pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")  # chi = 2 is meant to be poor
@pytest.mark.parametrize(
    "keys",
    [RING, {"lattice": ["open", {"edges": EDGES}]}, {"footprint": [1, 2], "observables": ["coverage", "current"]}],
    ids=["ring", "graph", "footprint"],
)
def test_errors_are_found_on_every_lattice(keys):
    dataset = ctebd.run(**TASEP | GRID | keys)
    by_chi, by_dt = convergence.build(dataset), trotter.build(dataset)
    errors = by_chi.table.query("chi == 16 and dt == 0.05")
    assert set(errors.observable) == set(keys.get("observables", ["density", "current"]))
    difference = abs(dataset.current.sel(chi=16, dt=0.05).diff("method")).max()
    assert errors.query("observable == 'current'").error.max() == pytest.approx(difference.item())
    assert by_dt.table.query("chi == 16").order.between(1.9, 2.1, "both").all()
    assert "limited by δt" in by_chi.answer


def test_a_graph_is_drawn_in_the_colours_of_its_density_and_its_bonds_are_named():
    dataset = ctebd.run(**TASEP | {"lattice": {"edges": EDGES}, "N": [5, 6], "method": "exact"})
    report = overview.build(dataset)
    (discs,) = report.figure.axes[1].collections
    np.testing.assert_allclose(discs.get_array(), dataset.density.sel(N=6, time=2))
    arrows = [text for text in report.figure.axes[1].texts if not text.get_text()]
    np.testing.assert_allclose([(arrow.xyann, arrow.xy) for arrow in arrows], discs.get_offsets()[np.array(EDGES) - 1])
    currents = next(axes for axes in report.figure.axes if axes.get_xlabel() == "edge")
    assert [label.get_text() for label in currents.get_xticklabels()] == ["1→3", "2→3", "3→5", "5→4"]
    (value,) = report.table.query("edge == '5→4' and N == 5 and time == 2").value
    assert value == dataset.current.sel(bond=4, N=5, time=2)


CONTACT = {"model": "contact", "infection": 0.5, "spontaneous": "i / 10", "times": 1, "method": "exact"}


def test_a_grid_is_drawn_as_a_map():
    dataset = ctebd.run(**CONTACT, lattice=[{"grid": [2, 3]}, {"grid": [2, 2, 2]}])
    report, (flat, cube) = overview.build(dataset), dataset.density.values[:, 0]
    np.testing.assert_array_equal(report.figure.axes[0].images[0].get_array(), flat[:6].reshape(2, 3))
    np.testing.assert_array_equal(report.figure.axes[1].images[0].get_array()[:, 3:], cube[4:].reshape(2, 2))
    (value,) = report.table.query("lattice == 'grid 2x3' and row == 2 and column == 1").value
    assert value == flat[3]


def test_a_network_has_its_names_as_text_and_no_arrows_if_it_is_undirected(tmp_path):
    names = [r"$\oops{$", "=1+1", "<b>north"]
    report = overview.build(ctebd.run(**CONTACT, lattice=nx.path_graph(names)))
    assert [text.get_text() for text in report.figure.axes[0].texts] == [r"\$\oops{\$", *names[1:]]
    output.save_figure(report.figure, tmp_path / "figure")
    output.save_table(report.table, tmp_path / "table.csv")
    assert ",'=1+1," in (tmp_path / "table.csv").read_text()


def test_a_graph_is_drawn_however_many_other_lattices_the_sweep_has():
    lattices = {"lattice": ["open", {"edges": EDGES}, "ring"], "alpha": [0.2, 0.3, 0.4], "method": "exact"}
    axes = overview.build(ctebd.run(**TASEP | lattices)).figure.axes[0]
    assert "graph" in axes.get_title() and len(axes.collections[0].get_offsets()) == 5


@pytest.mark.parametrize(
    ("edges", "sites"),
    [
        ([[1, 2]], 2),
        ([[1, leaf] for leaf in range(2, 8)], 7),
        ([[child // 2, child] for child in range(2, 32)], 31),
        ([[1, 2], [3, 4]], 6),
        ([[site, site % 500 + 1] for site in range(1, 501)], 500),
    ],
    ids=["pair", "star", "tree", "parts", "long loop"],
)
def test_a_layout_keeps_sites_apart(edges, sites):
    places = graph.layout(np.array(edges), sites)
    lengths = np.linalg.norm(np.diff(places[np.array(edges) - 1], axis=1), axis=2)
    assert pdist(places).min() > 0.3 * lengths.max()


def test_the_answer_says_which_method_auto_took():
    dataset = ctebd.run(**TASEP | RING | {"hop": [1, 2], "method": ["auto", "exact"], "tolerance": 1e-8})
    assert overview.build(dataset).answer.endswith("4 of 4. Of these, ctebd chose exact for 2.")


def test_no_panel_is_left_empty():
    figure = overview.build(ctebd.run(**TASEP | {"tilt": [0.1, 0.2], "method": "exact", "times": "steady"})).figure
    assert [axes.get_ylabel() for axes in figure.axes] == ["density", "current", "scgf"]


def test_a_models_rates_come_before_the_footprint_in_a_phase_diagram():
    rates = {"alpha": [0.2, 0.4], "beta": [0.3, 0.6]}
    figure = overview.build(ctebd.run(footprint=[1, 2], **TASEP | rates, method="exact")).figure
    assert ("\u03b1", "β") in {(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes}
