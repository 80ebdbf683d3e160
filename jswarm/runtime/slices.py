"""How many steps of a compiled loop to run before Python gets a turn."""

# Long enough to hide the cost of Python, and short enough for Ctrl-C.
SLICE_SECONDS = 0.1

_LARGEST = 2**24


class SliceSizer:
    """Follows the measured speed. Slicing never changes a result, so neither does this."""

    def __init__(self, growth: int = 8, seconds: float = SLICE_SECONDS) -> None:
        self._growth, self._seconds = growth, seconds
        self.steps = 1

    def observe(self, steps: int, seconds: float, used_all: bool) -> None:
        fitting = max(1, int(steps * self._seconds / max(seconds, 1e-6)))
        if used_all:
            self.steps = min(fitting, self._growth * steps, _LARGEST)
        elif seconds > self._seconds:
            self.steps = fitting
