"""Long kernels run in pieces, so that Ctrl-C and a caller's cancellation act between them."""

from collections.abc import Callable, Iterator

Poll = Callable[[], None]

_PIECE = 1 << 20


def carry_on() -> None:
    """The `Poll` of a caller who never cancels."""


def pieces(count: int, poll: Poll) -> Iterator[tuple[int, int]]:
    for start in range(0, count, _PIECE):
        poll()
        yield start, min(start + _PIECE, count)
