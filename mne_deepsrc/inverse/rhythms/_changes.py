"""The evidence search on the patterns whose power differs between two conditions."""

from dataclasses import replace

import numpy as np

from ..._utils.typing import Array
from ...solvers.evidence._components import Components
from ...solvers.evidence._contrast import ROUNDING, find_contrast
from ...solvers.evidence._patterns import Spectra, read_patterns
from ...solvers.evidence._settings import Settings
from ..hierarchical._evidence import Question, find_sources, report_findings
from ..hierarchical.currents._currents import CurrentSolver
from ..hierarchical.currents._selection import Selection
from ..hierarchical.pooling._graded import grade_changes


def search_changes(
    solver: CurrentSolver, whitener: Array, spectra: Spectra, question: Question
) -> tuple[Selection, Array, float]:
    """Return the sources, their whitened patterns (rank, n), and the background's ratio of power.

    The patterns are unmixed before they are judged, since a true change may share one with a burst
    of noise. It must be steady, and either pass the limit of chance or have the field of a source.
    """
    table = solver.table
    counts = spectra.counts.sum(axis=1)
    # This look keeps to the directions that sources reach, which lowers the limit of chance.
    watched = table.basis[: table.candidates.n_watched] @ whitener
    covariances = spectra.covariances.sum(axis=1)
    contrast = find_contrast(covariances, counts, watched, Settings.max_components)
    patterns = read_patterns(contrast, spectra, watched)
    scaled = patterns.fields @ whitener.T / patterns.errors[:, None]
    maps = scaled @ table.basis.T
    components = Components(maps, np.linalg.pinv(maps).T, maps[:0], 0.0, float(counts.min()))
    findings = find_sources(table, components, question)

    mixtures = np.reshape([finding.mixture for finding in findings], (len(maps), len(maps)))
    courses = np.linalg.inv(mixtures).T
    filters = courses * patterns.errors @ patterns.filters
    ratios = np.divide(*spectra.power(filters).clip(ROUNDING))
    is_real = (ratios < contrast.chance[0]) | (ratios > contrast.chance[1])
    is_real |= np.array(
        [f.search.log_evidence(f.verdict.model, far=1) > f.search.empty.score for f in findings],
        bool,
    )
    kept = np.flatnonzero(is_real & spectra.is_steady(filters, contrast.shared_ratio))

    components = replace(
        components, maps=mixtures[kept] @ maps, readers=courses[kept] @ components.readers
    )
    findings = [replace(findings[row], mixture=own) for row, own in zip(kept, np.eye(len(kept)))]
    scaled = (mixtures[kept] @ scaled).T
    white = scaled * np.linalg.norm(courses[kept] * patterns.errors, axis=1)
    found = report_findings(solver, components, findings, white, question)
    signs = np.sign(ratios[kept] - contrast.shared_ratio)
    found.details["_graded"] = grade_changes(solver, found, white, signs, question.model_error)
    return found, white, contrast.shared_ratio
