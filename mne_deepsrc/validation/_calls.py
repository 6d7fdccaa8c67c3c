"""One call that says how far to believe a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
from mne.utils import logger

from .._utils.checks import check_number, check_rng
from .._utils.typing import Rng, Verbose
from ..group._people import Person, pool_people
from ..head._head import Head
from ..inverse.hierarchical._calls import one_thread
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..source_space._anatomy import match_name
from ._group import validate_group
from ._inputs import check_fit, make_repeat
from ._result import Validation
from ._single import validate_person

#: With the fit itself these make 200, so that a p of 0.05 or 0.01 is a whole count.
N_DRAWS = 199


@mne.verbose
def validate_fit(
    fit: HierarchicalFit | Sequence[HierarchicalFit] | Mapping[str, HierarchicalFit],
    inst: Any,
    *,
    control: Any = None,
    head: Head | mne.Forward | Sequence[Any] | Mapping[str, Any] | None = None,
    n_draws: int = N_DRAWS,
    structures: str | Sequence[str] | None = None,
    rng: Rng = 0,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> Validation:
    """Measure how far to believe a fit, by repeating it on data made from its own recording.

    Surrogates without a deep source give a p-value. Added sources give the current that would have
    been found in each structure. Refits on parts of the data show which sources are stable. See
    :ref:`validation` for what each rests on.

    Parameters
    ----------
    fit : HierarchicalFit | list | dict
        A fit of the evidence search, to an average or a rhythm. For a group, each person's fit, as
        :func:`pool_evidence` takes them.
    inst : mne.Evoked | mne.Epochs | mne.io.Raw | list | dict
        The data that were fitted. Give the epochs of an average if you have them: they hold the
        real noise, and can be halved. For a group, each person's data, like ``fit``.
    control : mne.Epochs | mne.io.Raw | list | dict | None
        The control of a band, if the fit was given one. Covariances and cross-spectra serve here
        and as ``inst`` if those were fitted.
    head : Head | mne.Forward | HierarchicalOperator | list | dict | None
        What the fit was made with. Only a fit that was saved or sent to another process needs it,
        and not even that if :func:`localize` worked out the head from names and files.
    n_draws : int
        The number of surrogates. The least p-value is ``1 / (n_draws + 1)``. Each structure, with
        its two sides as one, gets an eighth as many added sources, and at least ten.
    structures : str | list of str | None
        The structures to add sources to. None takes all, and ``[]`` none, which halves the time.
        A group gets no added sources.
    rng : int | numpy.random.Generator | None
        The seed. It gives the same result for any ``n_jobs``.
    n_jobs : int | None
        The number of processes, or -1 for every core. None means one.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` it shows progress and the summary.

    Returns
    -------
    check : Validation
        The p-value, the detectable currents in Am, and what became of each source in the refits.

    See Also
    --------
    mne_deepsrc.viz.plot_validation

    Examples
    --------
    >>> fit = ds.localize(epochs, 0, 0.3)  # doctest: +SKIP
    >>> check = ds.validate_fit(fit, epochs, n_jobs=-1)  # doctest: +SKIP
    >>> print(check.summary())  # doctest: +SKIP
    """
    n_draws = check_draws("n_draws", n_draws)
    if n_jobs is not None and check_number("n_jobs", n_jobs, integer=True) == 0:
        raise ValueError("n_jobs cannot be 0. Give a number of processes, or -1 for every core.")
    generator = check_rng(rng)
    with one_thread():
        if isinstance(fit, list | tuple | Mapping):
            if structures is not None and len(structures):
                raise ValueError("A group gets no added sources. Leave out structures.")
            keys: list[Any] = list(fit) if isinstance(fit, Mapping) else list(range(len(fit)))
            given = dict(fit=fit, inst=inst, control=control, head=head)
            rows = list(zip(*(_of_each(name, value, keys) for name, value in given.items())))
            names = [str(key if isinstance(fit, Mapping) else key + 1) for key in keys]
            for row in rows:
                check_fit(row[0])
            people = {name: Person.from_fit(row[0]) for name, row in zip(names, rows)}
            group = pool_people(people)
            repeats = [_named(name, row) for name, row in zip(names, rows)]
            check = validate_group(people, group, repeats, n_draws, generator, n_jobs)
        else:
            one: Any = fit
            check_fit(one)
            known = one.divisions.deep_structures
            wanted = [structures] if isinstance(structures, str) else structures
            chosen = known if wanted is None else [n for w in wanted for n in match_name(w, known)]
            repeat = make_repeat(one, inst, control, head)
            check = validate_person(one, repeat, n_draws, chosen, generator, n_jobs)
    logger.info(check.summary())
    return check


def check_draws(name: str, count: int, method: str = "evidence") -> int:
    """Return a number of surrogates, if the method has evidence for them to reach."""
    if method != "evidence":
        raise ValueError(
            f"{name} needs the evidence search, and the method is {method!r}. Leave out one."
        )
    return check_number(name, count, 1, integer=True)


def _of_each(name: str, value: Any, keys: list[Any]) -> list[Any]:
    """Return an argument's value for each person. One head may serve them all."""
    if type(value) not in (list, tuple) and (
        not isinstance(value, Mapping) or isinstance(value, mne.Forward | mne.Covariance)
    ):
        if value is None or name == "head":
            return [value] * len(keys)
    elif len(value) == len(keys):
        if not isinstance(value, Mapping):
            return list(value)
        if set(value) == set(keys):
            return [value[key] for key in keys]
    raise ValueError(
        f"A group needs {name} for each of its {len(keys)} people. Give a list in the order of the "
        "fits, or a dict with the same names."
    )


def _named(name: str, row: tuple) -> Any:
    """Return one person's repeat, or an error that says whose data are at fault."""
    try:
        return make_repeat(*row)
    except ValueError as error:
        raise ValueError(f"Person {name}: {error}") from error
