"""The live preview."""

from ._course import CoursePlot
from ._preview import DEBOUNCE_MS, Preview
from ._substitute import VIEWS
