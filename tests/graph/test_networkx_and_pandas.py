import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from tvdenoise.graph import Graph, generalized_lasso, line, losses, solve

ROADS = nx.MultiGraph([("b", "a", {"weight": 2}), ("a", (0, 1)), ("a", (0, 1), {"km": 5})])


def test_from_networkx_keeps_weights_and_labels():
    g = Graph.from_networkx(ROADS)
    assert (g.edges.tolist(), g.weights.tolist()) == ([[0, 1], [1, 2], [1, 2]], [2, 1, 1])
    assert pickle.loads(pickle.dumps(g)).labels == ("b", "a", (0, 1))
    assert Graph.from_networkx(ROADS, "km").weights.tolist() == [1, 1, 5]
    assert Graph.from_networkx(ROADS, None).weights.tolist() == [1, 1, 1]


def test_nullable_columns_count_as_numbers():
    g = Graph(3, pd.DataFrame({"s": [0, 1], "t": [1, 2]}, dtype="Int64"), pd.Series([1, 2], dtype="Float32"))
    table = pd.DataFrame({"a": pd.array([1, None, 4]), "b": pd.array([True, None, False]), "c": [0.5, 1, 2]})
    mu, plain = table.notna().all(axis=1), np.array([[1, 1, 0.5], [9, 9, 9], [4, 0, 2]])
    np.testing.assert_array_equal(solve(table, g, 0.1, mu=mu).x, solve(plain, g, 0.1, mu=[1, 0, 1]).x)
    np.testing.assert_array_equal(line(table.b, 0.1, mu), line([1, 9, 0], 0.1, [1, 0, 1]))
    np.testing.assert_array_equal(
        losses.Logistic(table.b, table.a, mu).value(np.zeros(3)) / np.log(2), [1, 0, 4]
    )
    np.testing.assert_array_equal(
        *(losses.Ridge(rows, table.c[mu]).value(plain[::2]) for rows in (table[mu], plain[::2]))
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: solve([1, 2, 3], ROADS, 1), "from_networkx"),
        (lambda: generalized_lasso([1, 2, 3], ROADS, 1), "from_networkx"),
        (lambda: Graph.from_networkx(nx.DiGraph([(0, 1)])), "to_undirected"),
        (lambda: Graph.from_networkx(nx.Graph([(0, 1, {"weight": -1})])), r"edge \(0, 1\)"),
        (lambda: Graph(2, pd.DataFrame([[0, None]], dtype="Int64")), "missing"),
        (lambda: solve(pd.Series(["1", "2"]), Graph.grid(2), 1), "real numbers"),
        (
            lambda: solve(pd.Series({(0, 1): 1, "a": 2, "b": 3}), Graph.from_networkx(ROADS), 1),
            "another order",
        ),
    ],
)
def test_mistakes_name_their_remedy(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
