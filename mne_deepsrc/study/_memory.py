"""What a worker keeps between the conditions of one subject, with the warnings of each step."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne

from ..io._cache import digest
from ._inputs import read_input
from ._recording import Recording


class Memory:
    """The last value of each step, so that memory does not grow with the conditions."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._last: dict[str, tuple[Any, Any, list[str]]] = {}

    @contextmanager
    def collect(self) -> Iterator[list[str]]:
        """Gather the warnings of a block, for it and for the blocks around it."""
        outer, own = self.warnings, list[str]()
        self.warnings = own
        try:
            with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
                warnings.simplefilter("ignore")
                for category in (RuntimeWarning, UserWarning):
                    warnings.simplefilter("always", category)
                yield own
        finally:
            own[:] = dict.fromkeys([*own, *(str(w.message) for w in caught)])
            self.warnings = outer
            outer += own

    def remember(self, step: str, key: Any, make: Callable[[], Any]) -> Any:
        """Return a step's value, which is made only if its key has changed."""
        if step in self._last and self._last[step][0] == key:
            self.warnings += self._last[step][2]
        else:
            self._last.pop(step, None)
            with self.collect() as messages:
                value = make()
            self._last[step] = key, value, messages
        return self._last[step][1]

    def given(self, recording: Recording, name: str) -> tuple[Any, str]:
        """Return one of a recording's objects, and the digest of its content."""
        given = getattr(recording, name)

        def read() -> tuple[Any, str]:
            value = read_input(name, given)
            return value, digest(value)

        return self.remember(f"given {name}", given if isinstance(given, Path) else id(given), read)
