"""From fits or a study to the evidence of the group."""

from collections.abc import Iterable, Mapping
from typing import Protocol, runtime_checkable

import mne
from mne.utils import logger

from .._utils.checks import check_type
from .._utils.typing import Verbose
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ._evidence import GroupEvidence
from ._people import Person, pool_people


@runtime_checkable
class Study(Protocol):
    """A finished study, which pools its own fits."""

    def pool_evidence(self, condition: str | None) -> GroupEvidence:
        """Pool the fits of one condition."""


@mne.verbose
def pool_evidence(
    fits: Iterable[HierarchicalFit] | Mapping[str, HierarchicalFit] | Study,
    *,
    condition: str | None = None,
    verbose: Verbose = None,
) -> GroupEvidence:
    """Find the deep sources that a group shares, also those too weak to report in one person.

    People are random effects, so one strong subject cannot carry the group. Heads, sensors and
    sampling rates may differ, and so may a source's place in its structure, its direction and its
    latency. See :ref:`groups` for the model and its limits.

    Parameters
    ----------
    fits : list of HierarchicalFit | dict | StudyResult
        One fit of the evidence search for each person; a dict gives them names. A generator keeps
        only one fit in memory.
    condition : str | None
        The condition to pool, for a study that has several.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` the summary is logged.

    Returns
    -------
    group : GroupEvidence
        For each structure, the probability of a source, the share of people who have it, its
        timing, and each person's part.

    See Also
    --------
    contrast_conditions
    """
    if isinstance(fits, Study):
        group = fits.pool_evidence(condition)
    else:
        check_type("fits", fits, Iterable, "Give a list with one fit for each person, or a study.")
        if condition is not None:
            raise ValueError("condition is for a study. Give the fits of one condition alone.")
        people = {}
        for name, fit in fits.items() if isinstance(fits, Mapping) else enumerate(fits, 1):
            check_type("Each of fits", fit, HierarchicalFit, "Make it with localize.")
            people[str(name)] = Person.from_fit(fit)
        group = pool_people(people)
    logger.info(group.summary())
    return group
