"""The 2D stencil beside what this machine can do: plain vector arithmetic, and a copy through main memory."""

import math
from functools import partial

import numba
import numpy as np
from measure import best_time, noisy_phantom, print_machine, print_table

from tvdenoise.grid import _sweep
from tvdenoise.grid._problem import GridProblem
from tvdenoise.grid._scaling import find_scaling
from tvdenoise.grid._schedule import TunedSchedule
from tvdenoise.grid._simd import traced
from tvdenoise.grid._state import State
from tvdenoise.runtime import map_threads

OPERATIONS = 20  # per pixel and iteration with θ = 0, counted in `_matching`; a fused multiply-add is one
BYTES = 24  # 3.5 floats read and 2.5 written, if every iteration went through main memory
SIDE, ITERATIONS = 4000, 60
CHAINS, LINKS, REPEATS = 12, 32, 400_000


@traced
def _chains(memory, layout, factor):
    """Independent chains, half of them of multiply-adds and half of additions, to fill every pipe."""
    places = [len(layout.lanes) * chain for chain in range(CHAINS)]
    values = [memory[place] for place in places]
    for _ in range(LINKS):
        values = [v * factor + factor if chain % 2 else v + factor for chain, v in enumerate(values)]
    for place, value in zip(places, values, strict=True):
        memory[place] = value


@numba.njit(nogil=True)
def arithmetic(memory, layout):
    for _ in range(REPEATS):
        _chains(memory, layout, (0.5,))


def main() -> None:
    problem = GridProblem(noisy_phantom(SIDE).astype(np.float32)[np.newaxis], (0.2, 0.2))
    state = State(problem, find_scaling(problem, None), True, np.float32)
    state.load(problem, None, 1)
    steps = TunedSchedule(state).steps(ITERATIONS)
    source, target = np.ones((2, 2, 200_000_000), np.uint8)

    def compute(_: int) -> None:
        arithmetic(np.ones(1024, np.float32), state.layout)

    def copy(half: int) -> None:
        target[half] = source[half]

    # Each job, and how many pixel-iterations it is worth.
    jobs = {
        "the stencil, 4000²": (partial(_sweep.iterate, state, steps), SIDE**2 * ITERATIONS),
        f"{OPERATIONS} operations, in registers": (
            partial(map_threads, compute, range(2)),
            2 * REPEATS * LINKS * CHAINS * len(state.layout.lanes) / OPERATIONS,
        ),
        f"{BYTES} bytes, through main memory": (
            partial(map_threads, copy, range(2)),
            2 * source.size / BYTES,
        ),
    }
    costs = {name: [math.inf, math.inf] for name in jobs}
    for _ in range(8):  # in turns, so that a slow spell of the machine falls on all alike
        for name, (job, worth) in jobs.items():
            for index, workers in enumerate((1, 2)):
                seconds = best_time(partial(job, workers), 1, warm=False)
                costs[name][index] = min(costs[name][index], 1e9 * seconds / worth)
    print_machine()
    print_table(
        ["ns per pixel and iteration", "one worker", "two workers", "speed-up"],
        ([name, one, two, one / two] for name, (one, two) in costs.items()),
    )


if __name__ == "__main__":
    main()
