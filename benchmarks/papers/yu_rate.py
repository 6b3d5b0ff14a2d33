"""Yu, Yang and Zhang, figure 1: the local rate c(ρ) on a chain of 100 nodes with p = 2."""

import numpy as np
from experiment import arguments, print_table

from tvdenoise import graph


def rows(n, rhos):
    g, rng = graph.Graph.grid(n), np.random.default_rng(0)
    for run in (n // 2, 10, 2):
        x = np.repeat(rng.normal(size=(n // run, 2)), run, axis=0)
        for name, matching in (("matching split", np.arange(0, n - 1, 2)), ("network lasso", [])):
            # λ = 1 with the paper's loss, which has no ½.
            yield run, name, *(f"{graph.local_rate(x, g, 0.5, rho, matching=matching):.3f}" for rho in rhos)


if __name__ == "__main__":
    rhos = [0.25, 0.5, 1, 2, 4, 8, 16]
    header = ["nodes between jumps", "method", *(f"ρ = {rho}" for rho in rhos)]
    print_table(header, rows(20 if arguments(__doc__).quick else 100, rhos))
