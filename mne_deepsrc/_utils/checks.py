"""Argument checks whose errors give the argument, the rule and the value."""

import difflib
import importlib
import numbers
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import mne
import numpy as np

from .fif import DAMAGED, fif_content
from .typing import PathLike, Rng


def warn(message: str) -> None:
    """Raise a RuntimeWarning that points at the user's own line."""
    mne.utils.warn(message, module="mne_deepsrc", ignore_namespaces=("mne", "mne_deepsrc"))


def check_type(name: str, value: Any, kinds: type | tuple[type, ...], remedy: str = "") -> None:
    """Require an instance of one of ``kinds``."""
    if not isinstance(value, kinds):
        wanted = " or ".join(k.__name__ for k in (kinds if isinstance(kinds, tuple) else [kinds]))
        raise TypeError(f"{name} must be {wanted}, got {type(value).__name__}. {remedy}".strip())


def check_option(name: str, value: Any, options: Iterable[Any]) -> None:
    """Require one of ``options``."""
    options = list(options)
    if isinstance(value, np.ndarray) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_number(
    name: str,
    value: Any,
    low: float | None = None,
    high: float | None = None,
    *,
    integer: bool = False,
    strict: bool = False,
    unit: str = "",
) -> Any:
    """Return a finite number within bounds, which ``strict`` excludes, as int or float."""
    if isinstance(value, bool) or not isinstance(
        value, numbers.Integral if integer else numbers.Real
    ):
        raise TypeError(f"{name} must be {'an integer' if integer else 'a number'}, got {value!r}.")
    number = int(value) if integer else float(value)  # type: ignore[call-overload]
    rules, holds = [], bool(np.isfinite(float(number)))
    if low is not None:
        rules.append(f"{'above' if strict else 'at least'} {low:g}")
        holds &= number > low if strict else number >= low
    if high is not None:
        rules.append(f"{'below' if strict else 'at most'} {high:g}")
        holds &= number < high if strict else number <= high
    if not holds:
        rule = f"{' and '.join(rules) or 'finite'} {unit}".strip()
        raise ValueError(f"{name} must be {rule}, got {value}.")
    return number


def check_size(what: str, size: float, limit: float, remedy: str) -> None:
    """Refuse a request past a stated limit. Call it before allocating."""
    if size > limit:
        raise ValueError(f"{what} would be {size:,.0f}, past the limit of {limit:,.0f}. {remedy}")


def check_rng(rng: Rng) -> np.random.Generator:
    """Turn a seed, a generator or None into a generator."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31)
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be a non-negative integer, a numpy Generator or None, got {rng!r}."
        ) from None


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the known names nearest to a misspelt one, or nothing."""
    by_lower = {k.lower(): k for k in known}
    near = difflib.get_close_matches(name.lower(), by_lower, n=3, cutoff=0.5)
    return f" Did you mean {' or '.join(repr(by_lower[n]) for n in near)}?" if near else ""


def some(names: Sequence[str], most: int = 4) -> str:
    """Write the first few of some names."""
    return (", ".join(names[:most]) or "none") + (", ..." if len(names) > most else "")


class UnreadableFileError(ValueError):
    """A file's fault, already put into words. ``reading`` replaces only the remedy."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause = cause


@contextmanager
def reading(source: Any, what: str, remedy: str) -> Iterator[None]:
    """Explain a failure to read ``source``, if it is a path: MNE's errors vary with the damage."""
    if not isinstance(source, str | os.PathLike):
        yield
        return
    try:
        with mne.use_log_level("error"):
            yield
    except (MemoryError, PermissionError):
        raise
    except UnreadableFileError as error:
        raise UnreadableFileError(error.cause, remedy) from error
    except Exception as error:
        if not os.path.exists(os.path.expanduser(source)):
            raise FileNotFoundError(f"There is no file {source}. {remedy}") from error
        raise UnreadableFileError(_diagnose(source, what, error), remedy) from error


def _diagnose(source: PathLike, what: str, error: Exception) -> str:
    """Say why an existing path could not be read as ``what``."""
    path = Path(source).expanduser()
    if path.is_dir():
        return f"{source} is not {what}: it is a folder."
    if not path.stat().st_size:
        return f"{source} is not {what}: it is empty."
    content = fif_content(path)
    if content == DAMAGED:
        return f"{source} is not a whole FIF file: it is truncated or damaged, so copy it again."
    if content is None and path.name.endswith((".fif", ".fif.gz")):
        return f"{source} is not {what}: despite its name, it is no FIF file."
    if content is not None and content.removeprefix("a ") not in what:
        return f"{source} is not {what}: it holds {content}."
    return f"{source} is not {what} that can be used ({str(error).rstrip('.')})."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency; ``purpose`` starts the error's sentence."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which is in the [{extra}] extra. In the folder of "
            f'mne-deepsrc, run: pip install ".[{extra}]"'
        ) from error
