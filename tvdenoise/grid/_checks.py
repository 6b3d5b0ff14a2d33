"""When to check the gap. A check costs several iterations, and the steps are shaped to end at one."""

import math

History = list[tuple[int, float]]  # the iterations and the gap at each check

_NEEDED = {"tv": 54, "trend": 70, "round": 36}  # by family: iterations to a gap of 1e-4 at a pull of 1
_STRONG_PULL, _PROBE = 3.0, 24  # beyond that pull, an early check tells whether a coarse start would pay
_TYPICAL_DECAY, _DECAYS = 2.9, (2.45, 4.0)  # the gap falls like iterations to the minus this
_FARTHEST = 2.8, 1.7  # times the iterations so far: in a short run, and in a long one
_SHORT_RUN = 100
_OVERSHOOT = 1.05


def iterations_to_first_check(family: str, pull: float, tol: float) -> int:
    """`pull` is how far its edges can move a pixel, over the differences between pixels."""
    count = _NEEDED[family] * math.sqrt(pull) if pull < _STRONG_PULL else _PROBE
    return max(round(count * (1e-4 / max(tol, 1e-5)) ** 0.25), 6)


def iterations_to_next_check(history: History, tol: float) -> int:
    """Just past the crossing, unless that is far off."""
    done = history[-1][0]
    due = min(_OVERSHOOT * foretold_iterations(history, tol), done * _FARTHEST[done >= _SHORT_RUN])
    return max(math.ceil(due - done), done // 30, 4)


def foretold_iterations(history: History, tol: float) -> float:
    """Where the gap will cross `tol`."""
    (done, gap), decay = history[-1], _TYPICAL_DECAY
    if len(history) > 1 and 0 < gap < history[-2][1] < math.inf:
        decay = math.log(history[-2][1] / gap) / math.log(done / history[-2][0])
        decay = min(max(decay, _DECAYS[0]), _DECAYS[1])
    return float(done * (gap / tol) ** (1 / decay))
