"""The result of a validation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._utils.checks import check_option
from .._utils.tables import html_text, make_data_frame
from .._utils.typing import Array
from ..io._files import Saveable
from ._summary import describe_alarms, describe_limits, describe_methods, describe_refits


@dataclass(repr=False, eq=False)
class Validation(Saveable, kind="validation"):
    """What :func:`validate_fit` measured. :func:`read` reads its file.

    Attributes
    ----------
    log_bayes_factor : float
        The fit's evidence for its likeliest deep source.
    deep_threshold : float | None
        The evidence above which the fit reports a deep source. A group has None.
    surrogate_log_bayes_factor : array, shape (n_draws,)
        The same evidence in each surrogate, which has no deep source.
    detectable_current : dict
        For each structure, the peak current in Am at which 80% of added sources were reported with
        it among the credible ones. It is infinite if no current up to 500 nAm is enough. A group
        has none.
    detectable_interval : dict
        The ends of each current's 90% interval, in Am.
    sources : list of str
        The label of each of the fit's sources.
    is_deep : array of bool, shape (n_sources,)
        Which of them are deep.
    refit_log_bayes_factor : dict
        The evidence in each refit, such as ``"odd trials"`` and ``"without the left side"``.
    survived : dict
        Whether each refit has each source, (n_sources,): a cortical one within 25 mm, or a deep one
        with a credible structure in common.
    shift : dict
        How far each source moved in each refit, in m; NaN if it was lost, and for a group.
    correlation : dict
        The correlation of its waveform with that in the fit; NaN also for a rhythm.
    noise : "trials" | "model" | "parts" | "people"
        Where the surrogates' noise came from: trials with random signs, a model of the average's
        noise, the scatter of a band's power over parts of the data, or each person's own.
    is_rhythm : bool
        Whether the currents are the amplitudes of sinusoids, and not the peaks of brief waves.
    subjects : list of str
        The people of a group.
    rival_artifacts : list of str
        The sources outside the brain that fit a deep source's field better than the cortex does.
        The p-value does not test them.
    """

    log_bayes_factor: float
    deep_threshold: float | None
    surrogate_log_bayes_factor: Array
    detectable_current: dict[str, float]
    detectable_interval: dict[str, tuple[float, float]]
    sources: list[str]
    is_deep: Array
    refit_log_bayes_factor: dict[str, float]
    survived: dict[str, Array]
    shift: dict[str, Array]
    correlation: dict[str, Array]
    noise: str
    is_rhythm: bool
    subjects: list[str] = field(default_factory=list)
    rival_artifacts: list[str] = field(default_factory=list)
    # Whether each surrogate of a group names a deep source, which no threshold settles.
    _reported: Array | None = None

    def __repr__(self) -> str:
        return f"<Validation | p = {self.p_value:.2g} from {self.n_draws} surrogates>"

    def _repr_html_(self) -> str:
        return html_text(self.summary())

    @property
    def n_draws(self) -> int:
        """The number of surrogates."""
        return len(self.surrogate_log_bayes_factor)

    @property
    def p_value(self) -> float:
        """The share of surrogates that reach the fit's evidence, with the fit counted among them.

        It is 1 if the evidence does not favour a deep source at all.
        """
        if self.log_bayes_factor <= 0:
            return 1.0
        n_reached = int((self.surrogate_log_bayes_factor >= self.log_bayes_factor).sum())
        return (1 + n_reached) / (1 + self.n_draws)

    @property
    def false_alarm_rate(self) -> float:
        """The share of surrogates in which a deep source would be reported.

        Their cortex was chosen to resemble the data, so this is far above the rate for any cortex.
        """
        if self._reported is not None:
            return float(self._reported.mean())
        return float((self.surrogate_log_bayes_factor > self.deep_threshold).mean())

    def summary(self) -> str:
        """Say in plain words how far to believe the fit.

        Returns
        -------
        text : str
            The false alarms, the currents that would be found, and the sources that survive.
        """
        return "\n".join([*describe_alarms(self), *describe_limits(self), *describe_refits(self)])

    def methods(self) -> str:
        """Say what was done, for the methods section of a paper.

        Returns
        -------
        text : str
            One sentence.
        """
        return describe_methods(self)

    def to_data_frame(self, *, by: str = "structure") -> Any:
        """Return a table of the detectable currents, or of the refits.

        Parameters
        ----------
        by : "structure" | "refit"
            One row for each deep structure, or for each source in each refit.

        Returns
        -------
        table : pandas.DataFrame
            The columns are named after the attributes, and end in their units.
        """
        check_option("by", by, ("structure", "refit"))
        if by == "structure":
            low, high = 1e9 * np.reshape(list(self.detectable_interval.values()), (-1, 2)).T
            current = 1e9 * np.array(list(self.detectable_current.values()))
            columns = dict(detectable_nAm=current, low_nAm=low, high_nAm=high)
            return make_data_frame(dict(structure=list(self.detectable_current)) | columns)
        count = len(self.sources)
        return make_data_frame(
            dict(
                refit=np.repeat(list(self.survived), count),
                source=self.sources * len(self.survived),
                survived=np.ravel(list(self.survived.values())),
                shift_mm=1000 * np.ravel(list(self.shift.values())),
                correlation=np.ravel(list(self.correlation.values())),
                log_bayes_factor=np.repeat(list(self.refit_log_bayes_factor.values()), count),
            )
        )
