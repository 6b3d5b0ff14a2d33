"""What the noise is like, and which weight suits it."""

from typing import TYPE_CHECKING

from ..runtime import lazy_exports

if TYPE_CHECKING:
    from ._model import NoiseModel, TooSmallError, fit_noise, with_measured_spectrum
    from ._stack import Stack, per_channel
    from ._sure import Risk, Sample, minimise

__getattr__ = lazy_exports(__name__)
