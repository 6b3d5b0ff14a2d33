"""Hallac, Leskovec and Boyd, table 2: a random 3-regular graph of 2,000 nodes, with ever more unknowns."""

from functools import partial

import numpy as np
from experiment import arguments, best_time, cubic_graph, print_machine, print_table

from tvdenoise import graph

NODES = 2000
PAPER_SECONDS = {10**5: 12.20, 10**6: 18.16, 10**7: 128.98}


def rows(sizes, timed):
    rng = np.random.default_rng(0)
    g = cubic_graph(NODES, rng)
    for unknowns in sizes:
        y = rng.normal(size=(NODES, unknowns // NODES))
        for share in (0.25, 0.5, 0.75):  # the paper's λ is "in the middle of the path"
            run = partial(graph.solve, y, g, share * np.sqrt(y.shape[1]), workers=None if timed else 1)
            solution = run()
            row = [unknowns, share, graph.clusters(solution, g).max() + 1, solution.iterations, solution.gap]
            if timed:
                seconds = best_time(run, repeats=3, warm=False)
                row += [seconds, PAPER_SECONDS[unknowns] / seconds]
            yield row


if __name__ == "__main__":
    options = arguments(__doc__, timed=True)
    print_machine()
    header = [
        "unknowns",
        "λ/√p",
        "clusters",
        "iterations",
        "gap",
        *["seconds", "paper's time over ours"] * options.time,
    ]
    print_table(header, rows([10**5] if options.quick else PAPER_SECONDS, options.time))
