"""What the paper experiments share."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tvdenoise import ConvergenceWarning, graph

sys.path.insert(0, str(Path(__file__).parents[1]))
from measure import best_time, print_machine, print_table

__all__ = ["arguments", "best_time", "cubic_graph", "print_machine", "print_table", "unconverged_allowed"]


def arguments(description: str | None, *, data: bool = False, timed: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check the script")
    if data:
        parser.add_argument(
            "data", type=Path, help="the folder with the CSV files that docs/papers.md describes"
        )
    if timed:
        parser.add_argument("--time", action="store_true", help="also measure times, on a quiet machine")
    return parser.parse_args()


@contextmanager
def unconverged_allowed() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def cubic_graph(n: int, rng: np.random.Generator) -> graph.Graph:
    """A uniformly random 3-regular graph: pair up three stubs a node until no loop or repeat is left."""
    while True:
        edges = np.sort(rng.permutation(np.repeat(np.arange(n), 3)).reshape(-1, 2), axis=1)
        if (edges[:, 0] < edges[:, 1]).all() and len(np.unique(edges, axis=0)) == len(edges):
            return graph.Graph(n, edges)
