"""What a fit's currents measure, which is all that sets a rhythm's fit apart for its reader."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from ...._utils.typing import Array


class Measure(Protocol):
    """The words and numbers of one kind of fit, for its summary, tables, figures and methods."""

    #: Whether the time of a peak means anything.
    is_timed: ClassVar[bool]
    #: What the current stands for, if it is not the current at some time.
    quantity: ClassVar[str | None]

    def heading(self) -> list[str]:
        """Return the lines that open the summary."""

    def methods(self) -> str:
        """Return a sentence on what was fitted."""

    def columns(self, by: str, names: list[str]) -> dict[str, Array]:
        """Return this kind's own columns, for some divisions or structures."""

    def strengths(self, table: dict[str, Any]) -> list[str]:
        """Word how strong each source of a table by division is."""


@dataclass(frozen=True, eq=False)
class Peaks:
    """The measure of an average: each source's peak, and its time."""

    times: Array
    nave: float
    is_timed: ClassVar[bool] = True
    quantity: ClassVar[str | None] = None

    def heading(self) -> list[str]:
        """Return no heading."""
        return []

    def methods(self) -> str:
        """Return the window and the trials."""
        return (
            f"The fit covered {format_time(self.times[0])} to {format_time(self.times[-1])} ms of "
            f"an average of {self.nave:g} trials."
        )

    def columns(self, by: str, names: list[str]) -> dict[str, Array]:
        """Return no column, since every fit's table has the peaks."""
        return {}

    def strengths(self, table: dict[str, Any]) -> list[str]:
        """Word each source's peak and times."""
        times = zip(table["onset_s"], table["peak_time_s"], table["offset_s"])
        return [f"{peak:.3g} nAm {when(*own)}" for peak, own in zip(table["peak_nAm"], times)]


def when(onset: float, peak: float, offset: float) -> str:
    """Word the time of a peak (s), and the span around it."""
    start, end = format_time(onset), format_time(offset)
    return f"at {format_time(peak)} ms" + f" (from {start} to {end} ms)" * (start != end)


def format_time(time: float) -> str:
    """Write a time (s) in ms, to a tenth of one at most."""
    return f"{round(1000 * time, 1) + 0:g}"
