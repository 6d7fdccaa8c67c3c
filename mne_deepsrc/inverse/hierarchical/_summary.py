"""A hierarchical fit in plain words."""

from typing import TYPE_CHECKING

import numpy as np

from ._candidates import CLOSE

if TYPE_CHECKING:
    from ._fit import HierarchicalFit

NOT_SPARSE = (
    "The activity is too widespread for this method: so much cortex can mimic any deep source, so "
    "none is reported. Try a shorter time window, a narrower band, or a difference of conditions."
)
NO_CORTEX = (
    "The source space has no cortex to compare with, so cortical activity will be reported as "
    "deep. Use a forward that holds both."
)
# More than the 95% credible set can leave out, so it is a further source that nearly passed.
_WORTH_NAMING = 0.1
_SIDES = dict(lh="Left cortex", rh="Right cortex")


def summarise(fit: "HierarchicalFit") -> str:
    """Return the sources, one to a line, and then the verdict on deep activity."""
    if not len(fit.support):
        lines = ["No source found: no focal brain activity stands out of the noise."]
        return "\n".join(lines + [NOT_SPARSE] * (not fit.cortex_is_sparse))
    table = fit._table("division")
    n_deep = int(table["deep"].sum())
    lines = [
        f"Found {len(fit.support) - n_deep} cortical and {n_deep} deep "
        f"source{'s' * (n_deep != 1)}, which explain {fit.gof:.0f}% of the whitened data."
    ]
    for row in np.lexsort((table["peak_time_s"], table["deep"])):
        place = ", ".join(str(round(table[f"{axis}_mm"][row])) for axis in "xyz")
        name = table["structure"][row]
        lines.append(
            f"  {_SIDES.get(name, name)} at ({place}) mm in the MRI frame: "
            f"{table['peak_nAm'][row]:.3g} nAm at {1000 * table['peak_time_s'][row]:.4g} ms"
        )
    return "\n".join(lines + _verdict(fit))


def _verdict(fit: "HierarchicalFit") -> list[str]:
    if not fit.divisions.is_deep.any():
        return ["The source space has no deep structure, so deep activity was not tested."]
    if fit.divisions.is_deep.all():
        return [NO_CORTEX]
    if fit.method == "pursuit":
        return [
            "The pursuit returns as many modes as it is asked for, so a deep source here is no "
            "evidence that there is one. Test it with method='evidence'."
        ]
    if not fit.cortex_is_sparse:
        return [NOT_SPARSE]
    evidence = (
        f"log Bayes factor {fit.log_bayes_factor:.1f}; the threshold is {fit.deep_threshold:g}"
    )
    if not fit.deep_structures:
        return [
            f"No deep source: the cortex alone is not clearly worse ({evidence}). A weak deep "
            "source can still be missed."
        ]
    names = dict.fromkeys(fit.divisions.structure[fit.credible_set].tolist())
    places = ", ".join(f"{name} ({fit.structure_probability[name]:.0%})" for name in names)
    lines = [
        f"The cortex alone explains the data clearly worse ({evidence}).",
        f"The 95% credible set has {len(fit.credible_set)} of the divisions, in: {places}.",
    ]
    lines += [
        f"{name} may be active as well ({probability:.0%})."
        for name, probability in fit.structure_probability.items()
        if name not in names and probability >= _WORTH_NAMING
    ]
    lines += _near_cortex(fit)
    return lines + ["Only the cortex that you gave was compared with."] * fit._cortex_given


def _near_cortex(fit: "HierarchicalFit") -> list[str]:
    divisions, lines = fit.divisions, []
    cortex = divisions.positions[divisions._dipoles[np.flatnonzero(~divisions.is_deep)].indices]
    for row, position in zip(fit.support, fit.get_positions().values()):
        gap = np.linalg.norm(cortex - position, axis=1).min()
        if divisions.is_deep[row] and gap < CLOSE:
            lines.append(
                f"Caution: the source in {divisions.structure[row]} is {1000 * gap:.0f} mm from "
                "the cortex, so a small error of coregistration could have moved it across."
            )
    return lines
