"""Label maps, whose values name regions and must not be averaged."""

import numpy as np

from ._stack import Stack

_RUN = 12  # pixels of each sampled line
_ALIKE = 0.6  # the share of neighbours that are equal, away from the commonest value
_MASK = {0, 255}  # its values in an 8-bit file; 0 and 1 may be photons
_RETURNS = 0.1  # the share of steps that go straight back, as noise's do


def is_label_map(stack: Stack) -> bool:
    """Whole numbers in one channel, which change seldom, and then for good. Or a mask, however ragged."""
    if stack.channels > 1:
        return False
    equal, returns, steps = [], 0, 0
    seen: set[float] = set()
    for axis in (axis for axis, n in enumerate(stack.shape) if n > 2):
        size = tuple(min(_RUN, n) if a == axis else 1 for a, n in enumerate(stack.shape))
        lines = stack.windows(size, stack.random_corners(size, 2000, np.random.default_rng(0))).values
        lines = lines.reshape(len(lines), size[axis])
        if not lines.size or (lines.dtype.kind == "f" and not np.array_equal(lines, lines.round())):
            return False
        labels, counts = np.unique(lines, return_counts=True)
        seen.update(labels[:3].tolist())
        before, here, after = lines[:, :-2], lines[:, 1:-1], lines[:, 2:]
        marked = here != labels[counts.argmax()]
        if marked.any():
            equal.append(np.mean(here == before, where=marked))
            steps += int(np.sum(here != before))
            returns += int(np.sum((here != before) & (after == before)))
    if seen == _MASK:
        return True
    return bool(equal and np.median(equal) > _ALIKE and returns < _RETURNS * steps)
