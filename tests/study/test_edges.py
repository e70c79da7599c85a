import pandas as pd
import pytest

from ctebd import StudyError
from ctebd.study.reading.lattice import read_lattice

EDGES = [[1, 2], [2, 3], [4, 3], [3, 2]]


@pytest.fixture
def edges(tmp_path):
    def read(given, encoding="utf-8"):
        if isinstance(given, str):
            (tmp_path / "edges.csv").write_bytes(given.encode(encoding))
            given = {"file": "edges.csv"}
        return [[source + 1, target + 1] for source, target in read_lattice(given, tmp_path).edges]

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "given",
    [
        {"edges": EDGES},
        "1,2\n2,3\n4,3\n3,2",
        "# roads\n1 2 # the ramp\n\n2\t3\n4  3\n3 2\n",
        "Two roads\r\nFrom;To\r\n1;2\r\n2;3\r\n4;3\r\n3;2\r\n;\r\n",
        "target,source\n2,1\n3,2\n3,4\n2,3",
        "id,source,target,rate\n1,1,2,0.5\n2,2,3,1\n3,4,3,1\n4,3,2,2",
        "1 2 {}\n2 3 {}\n4 3 {}\n3 2 {}",
        "1 -> 2\n2 -> 3\n4 -> 3\n3 -> 2",
        "(1, 2)\n(2, 3)\n(4, 3)\n(3, 2)",
        "1.0e+00 2.0e+00\n2.0e+00 3.0e+00\n4.0e+00 3.0e+00\n3.0e+00 2.0e+00",
        '"","V1","V2"\n"1",1,2\n"2",2,3\n"3",4,3\n"4",3,2',
        pd.DataFrame(EDGES).to_csv(),
        pd.DataFrame(EDGES).to_string(),
        pd.DataFrame(EDGES).to_csv(sep="\t"),
        "1->2\n2->3\n4 ->3\n3-->2",
        "from->to\n1->2\n2->3\n4->3\n3->2",
        "from,to\n-,-\n1,2\n2,3\n4,3\n3,2",
        "Roads of the town in 2020\n4 edges\n1 2\n2 3\n4 3\n3 2",
        "road,a,b\nA1,1,2\nA2,2,3\nA3,4,3\nA4,3,2",
        pd.DataFrame(EDGES, columns=["a", "b"]).to_string(),
    ],
)
def test_every_form_gives_the_same_edges(edges, given, encoding):
    assert edges(given, encoding) == EDGES


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("1,2\n2,2", "line 2.*loop"),
        ("from,to\n1,2\n2,1\n1,2", "line 4.*repeats line 2"),
        ("1 2\n2 3.5", "line 2.*3.5 is not a whole number"),
        ("0,1\n1,2", "line 1.*numbered from 1"),
        ("1 2\n2 1e999", "line 2.*limit"),
        ("1,2\n3\n3,4", "line 2.*expected an edge"),
        ("1,x\n2,3\n3,4", "line 1"),
        ("x,2\n1,3\n2,3", "line [12].*x,2"),
        ("x 2\n1 3\n2 3", "line [12].*x 2"),
        ("from,to\n1,\n2,3\n3,4", "line 2"),
        ("1 2 5\n2 3 7", "line 1.*more than two numbers"),
        ("0 1 3\n1 2 1\n2 3 2", "line 1.*more than two numbers"),
        ("# from to\n1 2 3\n2 3 1\n3 4 2", "line 2.*more than two numbers"),
        ("1;3\n2,3\n3,4", "line 1, '1;3'"),
        ("from,to\n1;3\n2,3\n3,4", "line 2, '1;3'"),
        ("Gare du Nord 2\n2 3\n3 4", "line 1.*put # before it"),
        ("source 1 0.5\n1 2\n2 3", "line 1"),
        ("u,v,a,b\nx,y,1,2\ny,z,2,3", "line 1.*a header or an edge"),
        ("u,v,weight\nx,1,2\ny,2,3", "line 2.*may not be the sites"),
        ("from -> to\n1 -> 2\n2 <- 3", "line 3.*'<-'"),
        ("1<->2\n2<->3", "line 2"),
        ("1 <- 2\n2 <- 3", "line 1.*'<-'"),
        ("Source,Target,Type\n1,2,Undirected\n2,3,Directed", "line 2.*Undirected"),
        ("a,b\nb,c\n1,2\n2,3\n3,4", "line 2.*names: true"),
        ("person,friend\nAnn,Bo\nBo,Cy", "line 1.*a header or an edge"),
        ("New York Boston\nBoston Salem", "line 1"),
        ("a b\nb b", "line 2.*'b' to 'b' is a loop"),
        ("", "no edges"),
        ({"edges": [[1, 2], [1, 2]]}, "edges: edge 2.*repeats edge 1"),
        ({"edges": [1, 2]}, "edge 1.*not a pair"),
        ({"edges": [[1, True]]}, "edge 1.*not a number"),
        ({"edges": []}, "no value"),
        ({"edges": EDGES, "file": "x"}, "either"),
        (EDGES, "write a graph as {edges"),
    ],
)
def test_a_bad_edge_is_refused_by_its_place(edges, given, cause):
    with pytest.raises(StudyError, match=cause):
        edges(given)
