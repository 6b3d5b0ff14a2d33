"""Planning a pooled run: the components from sums over all its pieces, then a trial of them on a few windows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from ..._base import Array
from ...noise import NoiseModel, Stack, advice
from ...options import Options
from ...runtime import map_threads
from .._plan import Plan
from .._progress import Tracker
from .._weights import choose_weights
from ._alone import Tools
from ._components import find_components
from ._grain import Shape, measure_grain, tile_for
from ._map import misfit, variance_ratios, with_variance
from ._pieces import Piece, Pool, Reader, cut, frame_shape, groups_of, reader_of
from ._run import encoded_piece, portable, refiner_for, solver_for
from ._series import even_frames
from ._sums import Moments, Noise, Tally, moments_of, observed_in
from ._together import Pooling
from ._trial import own_noise, pick_cells, share_alone, share_refined, side_by_side

Mapper = Callable[[Callable[[Piece], Any], Sequence[Piece]], list[Any]]
"""Does a task for each piece, here or on a cluster, and gives the results in order."""
ByBlocks = tuple[Reader, Mapper]

_SUMMED_VALUES = 500_000  # of a piece
_WAVE = 64  # pieces whose sums are held at once
_WINDOW_PIXELS = 1024
_TRIAL_SHARE = 1 / 12  # of a group's values
_TRIAL_VALUES = (100_000, 1_000_000)  # the fewest and the most
_FEWEST_WINDOWS = 2
_TRIAL_TOL = 3e-3
_FAINTEST_CHANNEL = 1e-3  # σ of a channel without noise, over that of those it is coupled with


def plan_pool(
    sample: Stack, plan: Plan, options: Options, tracker: Tracker, by_blocks: ByBlocks | None = None
) -> Plan:
    """From the plan with automatic weights for frames alone. `sample` is the whole, unless that is read `by_blocks`."""
    recipe = plan.recipe

    def on_threads(task: Callable[[Piece], Any], pieces: Sequence[Piece]) -> list[Any]:
        return map_threads(task, pieces, tracker.workers)

    reader, mapper = by_blocks or (reader_of(sample), on_threads)
    shape, groups = frame_shape(recipe.axes), groups_of(recipe.axes)
    noises = tuple(_noise_of(sample, plan, part) for part in range(len(recipe.parts)))
    cell = tile_for(shape, recipe.edge_weights, _WINDOW_PIXELS)
    survey = _Survey(reader, plan, portable(options), noises, cell)
    depth = groups[0].stop * recipe.axes.channel_count
    pieces = cut(recipe.axes, groups, survey.cell, _SUMMED_VALUES // depth, halo=False)
    poolings = []
    for group in range(len(groups)):
        tracker.begin_search(group / len(groups))
        own = [piece for piece in pieces if piece.group == group]
        poolings.append(_plan_group(survey, own, mapper, options, tracker))
    pool = Pool(groups, tuple(poolings), plan.weights, tile_for(shape, recipe.edge_weights))
    outdated = advice(plan.model) if pool.corrects_noise else ()
    notes = tuple(note for note in plan.notes if note not in outdated)
    return replace(plan, pool=pool, notes=notes).with_notes(*_notes(pool))


def _noise_of(sample: Stack, plan: Plan, part: int) -> Noise | None:
    if not plan.weights[part]:
        return None
    assert plan.model.sigmas is not None
    channels, recipe = plan.recipe.parts[part], plan.recipe
    sigmas = np.array(plan.model.sigmas[channels])
    spectrum = plan.model.spectrum(channels.start + int(sigmas.argmax()))
    grain = measure_grain(frame_shape(recipe.axes), recipe.edge_weights, spectrum.probe)
    confidence, own = 1.0, sample.part(channels)
    if own.confidence is not None and (observed := observed_in(own)) is not None and observed.any():
        confidence = float(np.mean(own.confidence, where=own.confidence > 0, dtype=np.float64))
    return Noise(sigmas.clip(_FAINTEST_CHANNEL * sigmas.max()), grain, confidence)


@dataclass(frozen=True, eq=False)
class _Survey:
    """What the tasks that take sums share."""

    reader: Reader
    plan: Plan
    options: Options
    noises: tuple[Noise | None, ...]  # per part
    cell: Shape  # of a window of the trial

    def series(self, piece: Piece) -> dict[int, tuple[Stack, Noise]]:
        """By part, for those that have noise."""
        encoded, parts = encoded_piece(self.reader, piece, self.plan, self.options)[1], self.plan.recipe.parts
        return {part: (encoded.part(parts[part]), noise) for part, noise in enumerate(self.noises) if noise}

    def tallies(self, piece: Piece) -> dict[int, Tally]:
        return {part: Tally.of(*series) for part, series in self.series(piece).items()}

    def moments(self, tallies: dict[int, Tally], piece: Piece) -> dict[int, tuple[Moments, Array]]:
        series = self.series(piece)
        return {part: moments_of(*series[part], tally, self.cell) for part, tally in tallies.items()}

    def window(self, piece: Piece, number: int) -> Piece:
        """A cell of a piece, moved inside the frame if it is cut short."""
        counts = [
            -(-(span.stop - span.start) // side) for span, side in zip(piece.box, self.cell, strict=True)
        ]
        corner = np.add(piece.origin, np.multiply(np.unravel_index(number, counts), self.cell))
        corner = np.minimum(corner, np.subtract(frame_shape(self.plan.recipe.axes), self.cell))
        box = tuple(slice(at, at + side) for at, side in zip(corner.tolist(), self.cell, strict=True))
        return piece._replace(core=box, box=box)


def _plan_group(
    survey: _Survey, pieces: list[Piece], mapper: Mapper, options: Options, tracker: Tracker
) -> tuple[Pooling | None, ...]:
    counted = mapper(survey.tallies, pieces)
    tallies = {part: reduce(add, (one[part] for one in counted)) for part in counted[0]}
    tallies = {part: tally for part, tally in tallies.items() if len(tally.live) > 1}
    moments: dict[int, Moments] = {}
    cells: dict[int, list[Array]] = {part: [] for part in tallies}
    for start in range(0, len(pieces), _WAVE):
        tracker.searching(0, None)
        for found in mapper(partial(survey.moments, tallies), pieces[start : start + _WAVE]):
            for part, (sums, own_cells) in found.items():
                moments[part] = moments[part] + sums if part in moments else sums
                cells[part].append(own_cells.reshape(2, -1))
    poolings: list[Pooling | None] = [None] * len(survey.noises)
    for part, tally in tallies.items():
        noise = survey.noises[part]
        assert noise is not None
        # A measured map would undo what the user's confidence asks for.
        is_open = options.sigma is None and options.confidence is None
        components = find_components(tally, moments[part], noise, may_measure=is_open)
        series, importance = _trial_windows(survey, pieces, cells[part], part)
        pooling = Pooling(noise, components)
        poolings[part] = _tried(pooling, series, importance, survey.plan, part, options, tracker)
    return tuple(poolings)


def _trial_windows(
    survey: _Survey, pieces: list[Piece], cells: list[Array], part: int
) -> tuple[Stack, Array]:
    pixels, change = np.concatenate(cells, axis=1)
    frames, channels = pieces[0].frames, survey.plan.recipe.parts[part]
    depth = (frames.stop - frames.start) * (channels.stop - channels.start)
    budget = np.clip(_TRIAL_SHARE * pixels.sum() * depth, *_TRIAL_VALUES)
    picks, importance = pick_cells(
        pixels, change, max(int(budget / depth / math.prod(survey.cell)), _FEWEST_WINDOWS)
    )
    starts = np.cumsum([0, *(one.shape[1] for one in cells)])
    owners = np.searchsorted(starts, picks, side="right") - 1
    windows = (survey.window(pieces[at], pick - starts[at]) for at, pick in zip(owners, picks, strict=True))
    return side_by_side([survey.series(window)[part][0] for window in windows], importance)


def _tried(
    pooling: Pooling,
    series: Stack,
    importance: Array,
    plan: Plan,
    part: int,
    options: Options,
    tracker: Tracker,
) -> Pooling:
    series = even_frames(series, pooling.components)
    if (found := misfit(series, pooling.noise, pooling.components, importance)) is not None:
        series = with_variance(
            series, pooling.noise, variance_ratios(series, pooling.noise, pooling.components)[0]
        )
        pooling = replace(pooling, map_level=found)
    if pooling.corrects_noise:
        pooling = replace(pooling, weight=_weight_for(series, pooling.noise, plan, part, options, tracker))
    rng, channels = np.random.default_rng(options.seed), plan.recipe.parts[part]
    if (probe := own_noise(series, pooling, rng)) is None:
        probe = np.stack([plan.model.probe(series.shape, channels, rng) for _ in series.values])
    poll = partial(tracker.searching, 0, None)
    rough = options if plan.recipe.solver.approximate else replace(options, tol=_TRIAL_TOL, max_iter=None)
    tools = Tools(
        solver_for(plan, part, rough, lambda *_: poll(), []), tracker.workers, poll, lambda _: poll()
    )
    if (refine := refiner_for(plan, part, plan.weights[part], None, lambda _: poll())) is not None:
        tools = replace(tools, refine=refine)
        pooling = replace(pooling, refined=share_refined(series, importance, probe, pooling, tools))
    return replace(pooling, alone=share_alone(series, importance, probe, pooling, tools))


def _weight_for(
    series: Stack, noise: Noise, plan: Plan, part: int, options: Options, tracker: Tracker
) -> float:
    """The best weight for frames whose noise has been corrected, over the plan's."""
    channels, observed = plan.recipe.parts[part], observed_in(series)
    spectra = tuple(map(plan.model.spectrum, range(channels.start, channels.stop)))
    model = NoiseModel(sigmas=tuple(noise.sigmas.tolist()), spectra=spectra)
    evened = Stack(series.values, series.ndim, observed)
    if (variance := noise.variance(series, observed)) is not None:
        deviation = np.sqrt(np.where(variance > 0, variance, 1))
        evened = replace(evened, sigma_map=deviation * np.float32(noise.sigmas[0]))
    recipe = replace(plan.recipe, parts=(slice(0, series.channels),), noise="gaussian")
    (weight,) = choose_weights(
        evened, Plan(recipe, model, (0.0,)), replace(options, preset=None), tracker
    ).weights
    return weight * noise.confidence / plan.weights[part]


def _notes(pool: Pool) -> list[str]:
    shares = [1.0 if one is None else one.alone for group in pool.poolings for one in group]
    if min(shares) < 1:
        return []
    return ["The frames have too little in common to help each other, so each was denoised alone."]
