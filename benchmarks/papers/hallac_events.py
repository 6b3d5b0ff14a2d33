"""Hallac, Leskovec and Boyd, section 5.3: events in the door counts of the CalIt2 building."""

import csv
from datetime import datetime, timedelta

import numpy as np
from experiment import arguments, print_table, unconverged_allowed
from scipy import stats

from tvdenoise import graph

WEEK, SLOT = 336, timedelta(minutes=30)
FOUND = (30, 29, 28, 27, 26, 24, 18)
EPSILON = 0.01


def load(folder):
    """Counts (slots, 2), and each event's first and last slot."""

    def table(name):
        return list(csv.DictReader((folder / name).read_text().splitlines()))

    def moment(row, column):
        return datetime.strptime(f"{row['date']} {row[column]}", "%m/%d/%y %H:%M:%S")

    rows = table("calit2_counts.csv")
    counts = np.array([[int(row["count"]) for row in rows if row["flow"] == flow] for flow in "97"]).T
    origin = moment(rows[0], "time")
    events = [
        [(moment(row, end) - origin) // SLOT for end in ("start", "end")]
        for row in table("calit2_events.csv")
    ]
    return counts, events


def usual(counts, statistic):
    weeks = counts.reshape(-1, WEEK, 2)
    return np.tile(statistic(weeks, axis=0), (len(weeks), 1))


def fewest_predictions(alarms, events):
    """For each number of events, the fewest runs of alarms that overlap at least so many."""
    scores = [
        (
            sum(alarm[first : last + 1].any() for first, last in events),
            int((np.diff(alarm, prepend=0) > 0).sum()),
        )
        for alarm in alarms
    ]
    return [min((runs for found, runs in scores if found >= goal), default="–") for goal in FOUND]


def lasso_alarms(counts, lam, steps, log_scale=None):
    excess, g, solution = counts - usual(counts, np.median), graph.Graph.grid(len(counts)), None
    for shrink in np.geomspace(60, 2, steps) / 2:  # the paper's loss has no ½
        loss = graph.losses.SquaredPlusNorm(excess, shrink)
        with unconverged_allowed():
            solution = graph.solve(
                loss, g, lam / 2 / (log_scale or 1), method="network-lasso", log_scale=log_scale,
                max_iter=500, start=None if log_scale else solution,
            )  # fmt: skip
        yield solution.x.sum(axis=1) > 0.01  # a hundredth of a person is the solver's error


def poisson_alarms(counts, steps):
    rate = usual(counts, np.mean)
    surprise, busy = -stats.poisson.logpmf(counts, rate).sum(axis=1), (counts > rate).any(axis=1)
    return (busy & (surprise > threshold) for threshold in np.geomspace(3, 60, steps))


def rows(counts, events, steps):
    for lam in (1, 3, 10):  # the paper does not give its λ
        yield f"convex, λ = {lam}", *fewest_predictions(lasso_alarms(counts, lam, steps), events)
    yield "non-convex, λ = 3", *fewest_predictions(lasso_alarms(counts, 3, steps, EPSILON), events)
    yield "Poisson", *fewest_predictions(poisson_alarms(counts, 10 * steps), events)


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    print_table(["events found", *map(str, FOUND)], rows(*load(options.data), 3 if options.quick else 60))
