"""A fit's settings, as a paragraph for a paper's methods."""

import re
from collections import Counter

import mne

from ..._version import __version__
from ...inverse.hierarchical.result._fit import HierarchicalFit, get_model
from ...source_space._places import structure_label

_CHANNELS = dict(eeg="EEG electrodes", mag="magnetometers", grad="gradiometers")
_PAPER = "Krishnaswamy et al., 2017, PNAS, doi:10.1073/pnas.1705414114"


def methods_paragraph(fit: HierarchicalFit) -> str:
    """Return the software, data, source space, method and assumptions of a fit."""
    whitener = get_model(fit).whitener
    divisions = fit.divisions
    counts = Counter(whitener.ch_types)
    channels = ", ".join(f"{count} {_CHANNELS[kind]}" for kind, count in counts.items())
    n_patches = (divisions.is_finest & ~divisions.is_deep).sum()
    names = ", ".join(structure_label(name) for name in divisions.deep_structures)
    sentences = [
        f"Sources were estimated with mne-deepsrc {__version__} and MNE-Python {mne.__version__}, "
        f"from {channels} (rank {whitener.rank} after whitening).",
        f"The source space had {n_patches} cortical patches and {divisions.is_deep.sum()} deep "
        + (f"divisions ({names})." if names else "divisions."),
        fit._measure().methods(),
    ]
    return " ".join([*sentences, *_method(fit), *map(_fact, fit.assumptions)])


def _fact(assumption: str) -> str:
    """Return what an assumption says was done, without the advice and warnings that follow."""
    first = re.split(r"(?<=\.) (?=[A-Z])|, so (?=\w+ (?:can|may) )", assumption)[0]
    return first.removesuffix(".") + "."


def _method(fit: HierarchicalFit) -> list[str]:
    if fit.method == "pursuit":
        sentences = [f"The method was hierarchical subspace pursuit ({_PAPER})."]
        if fit.sparsity is not None:
            sentences.append(
                f"It kept {fit.sparsity[0]} modes on the cortical levels and {fit.sparsity[1]} in "
                "the hybrid stage."
            )
        return sentences
    sentences = [
        "The method was the evidence search, a Bayesian model comparison that is this package's "
        f"own and is unpublished. It uses the divisions of the pursuit ({_PAPER}).",
        "A deep source was reported if the natural logarithm of its Bayes factor, against the best "
        f"model without it, exceeded {fit.deep_threshold:g}.",
    ]
    if fit.model_error is not None:
        sentences.append(f"The forward's relative error was taken as {fit.model_error:g} or more.")
    return sentences
