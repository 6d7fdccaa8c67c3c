"""``mne-deepsrc demo``: find cortical and deep sources in a simulated or a real recording."""

import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from subprocess import DEVNULL, Popen

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.figure import Figure

import mne_deepsrc as ds

from .._utils.checks import check_number, check_option
from .._utils.tables import html_table, html_text
from ..datasets._median_nerve import CREDIT
from ..head._plan import plan_head
from ..head.template._subject import SUBJECT
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..io._cache import Cache
from ..io._files import atomic_write
from ..io._paths import data_folder
from ..simulation._truth import SimulationTruth
from ..viz._common import structure_label
from ._output import check_output, save_report, say, text_table

# A long somatosensory session, with the coregistration error (mm, degrees) of a careful one.
_NAVE, _COREG_ERROR = 400, (2, 1)
# A source counts as found within this distance (m), as in score_estimate.
_TOLERANCE = 0.015
_STORY = (
    f"Simulated: the left thalamus, then the left hand area, in {_NAVE} trials of MEG and EEG with "
    f"brain and sensor noise. The head is {_COREG_ERROR[0]} mm and {_COREG_ERROR[1]} degree from "
    "where the search assumes it is."
)
# The window (s) starts after the stimulus artifact.
_REAL_WINDOW = (0.005, 0.120)
_REAL_STORY = (
    "Real: 6,000 stimuli to the right median nerve, with 256 electrodes and no MRI. The textbooks "
    "put the P14 in the brainstem, and the N20 and P30 in the left hand area. " + CREDIT
)
_SOLVE_BEM = "import sys, mne_deepsrc as ds; ds.datasets.make_template_bem(sys.argv[1])"
# A demo's report, what it prints, and the call that draws its main figure.
_Outcome = tuple[mne.Report, str, Callable[[], Figure]]


def run(args: Namespace) -> None:
    """Search, print and report."""
    check_number("--seed", args.seed, 0, integer=True)
    out = args.out or _free_name(args.overwrite)
    check_option("The ending of --out", out.suffix, (".html", ".htm"))
    check_output(out, args.overwrite)
    if args.figure:
        check_option("The ending of --figure", args.figure.suffix, (".png", ".pdf", ".svg"))
        check_output(args.figure, args.overwrite)

    report, text, draw = _real(args) if args.real else _simulated(args)
    save_report(report, out, args.overwrite)
    if args.figure:
        figure = draw()
        with atomic_write(args.figure, args.overwrite) as scratch:
            # A PNG is for a screen, and the others are for print.
            figure.savefig(scratch, dpi=88 if scratch.suffix == ".png" else 300)
        plt.close(figure)
    say(f"\n{text}\n\nReport: {out.absolute()}")


def _real(args: Namespace) -> _Outcome:
    say("[1/3] Reading the recording and preparing the template head")
    evoked = ds.datasets.read_median_nerve()
    subjects_dir = args.subjects_dir or data_folder() / "subjects"
    _prepare_template(evoked.info, subjects_dir)
    say("[2/3] Fitting the head to the electrodes, computing its fields and searching")
    fit = ds.localize(evoked, *_REAL_WINDOW, subjects_dir=subjects_dir)
    say("[3/3] Writing the report")
    report = mne.Report(title="mne-deepsrc demo")
    report.add_html(html_text(_REAL_STORY), "The recording", tags="deepsrc")
    ds.viz.add_to_report(report, fit)
    draw = partial(ds.viz.plot_estimate, fit, show=False)
    return report, f"{_REAL_STORY}\n\n{fit.summary()}", draw


def _prepare_template(info: mne.Info, subjects_dir: Path) -> None:
    """Write the template and divide its brain, while a second process solves its BEM.

    ``localize`` then finds all three. Should that process fail, it solves the BEM itself.
    """
    with ExitStack() as waiting:
        if not any(subjects_dir.expanduser().glob(f"{SUBJECT}/bem/*-sol.fif")):
            command = [sys.executable, "-c", _SOLVE_BEM, str(subjects_dir)]
            waiting.enter_context(Popen(command, stdout=DEVNULL, stderr=DEVNULL))
        ds.datasets.make_template_subject(subjects_dir)
        plan_head(info, subjects_dir=subjects_dir).make_sources(Cache(True))


def _simulated(args: Namespace) -> _Outcome:
    say("[1/4] Preparing the template head")
    folder = ds.datasets.make_template_subject(args.subjects_dir)
    bem = ds.datasets.make_template_bem(folder.parent)
    info = ds.datasets.make_template_info()
    noise_cov = ds.datasets.make_template_covariance(info)
    say("[2/4] Simulating a recording")
    evoked, truth = _simulate(info, bem, noise_cov, folder, args.seed)
    say("[3/4] Dividing the brain, computing its fields and searching")
    src = ds.setup_hierarchical_source_space(folder.name, folder.parent)
    fwd = ds.make_division_forward(info, "fsaverage", src, bem)
    fit = ds.fit_hierarchical_sp(evoked, fwd, noise_cov, tmin=0)
    say("[4/4] Writing the report")
    table = compare(fit, truth)
    report = mne.Report(title="mne-deepsrc demo", subjects_dir=folder.parent)
    report.add_html(html_text(_STORY) + html_table(table), "Found beside true", tags="deepsrc")
    ds.viz.add_to_report(report, fit, truth=truth)
    figures = {
        "Cortical patches": ds.viz.plot_patches(src, subjects_dir=folder.parent, show=False),
        "Deep divisions": ds.viz.plot_deep_divisions(src, subjects_dir=folder.parent, show=False),
        "Sensors": evoked.plot(spatial_colors=False, time_unit="ms", show=False),
    }
    for title, figure in figures.items():
        report.add_figure(figure, title, section="What the search was given", tags="input")
        plt.close(figure)
    draw = partial(ds.viz.plot_estimate, fit, truth=truth, show=False)
    return report, f"{_STORY}\n\n{text_table(table)}\n\n{fit.summary()}", draw


def _free_name(overwrite: bool) -> Path:
    """Return deepsrc-demo.html, or the first numbered name that is not taken."""
    names = (Path(f"deepsrc-demo{f'-{n}' * (n > 1)}.html") for n in count(1))
    return next(name for name in names if overwrite or not name.exists())


def _simulate(
    info: mne.Info, bem: mne.bem.ConductorModel, noise_cov: mne.Covariance, folder: Path, seed: int
) -> tuple[mne.Evoked, SimulationTruth]:
    times = np.arange(-50, 100) / info["sfreq"]
    early = 60e-9 * np.exp(-0.5 * ((times - 0.020) / 0.006) ** 2)
    late = 40e-9 * np.exp(-0.5 * ((times - 0.045) / 0.009) ** 2)
    # In MNI305: the postcentral hand area, and the thalamus's ventral posterior nucleus.
    sources = [
        ds.CorticalSource(late, pos=(-0.045, -0.025, 0.050), area=300),
        ds.DeepSource(
            early,
            structure="Left-Thalamus",
            pos=(-0.015, -0.020, 0.006),
            volume=1800,
            ori=(0, 1, 1),
        ),
    ]
    evoked, truth = ds.simulate_sources(
        info, "fsaverage", bem, sources, subject=folder.name, subjects_dir=folder.parent,
        noise_cov=noise_cov, nave=_NAVE, tmin=times[0], noise_band=(1, 100),
        coreg_error=_COREG_ERROR, rng=seed,
    )  # fmt: skip
    evoked.comment = "Simulation"
    return evoked, truth


def compare(fit: HierarchicalFit, truth: SimulationTruth) -> dict[str, list[str]]:
    """Set each true source beside the nearest found one of its kind, then list the other finds."""
    places, courses = list(fit.get_positions().values()), list(fit.get_time_courses().values())
    left, rows = set(range(len(fit.support))), []

    def describe(name: str, pos: np.ndarray, times: np.ndarray, course: np.ndarray) -> list[str]:
        peak = np.abs(course).argmax()
        place = ", ".join(str(round(1000 * x)) for x in pos)
        size = f"{1e9 * abs(course[peak]):.0f} nAm at {1000 * times[peak]:.0f} ms"
        return [structure_label(name), place, size]

    def found(index: int) -> list[str]:
        name = str(fit.divisions.structure[fit.support[index]])
        return describe(name, places[index], fit.times, courses[index])

    for source, pos in enumerate(truth.pos_mri):
        deep = truth.is_deep[source]
        name = truth.structures[source] if deep else "lh" if pos[0] < 0 else "rh"
        net = np.linalg.norm(truth.moments[source]) * truth.waveforms[source]
        rows.append(["true", *describe(name, pos, truth.times, net), ""])
        alike = [i for i in left if fit.divisions.is_deep[fit.support[i]] == deep]
        error, index = min(((np.linalg.norm(places[i] - pos), i) for i in alike), default=(1, 0))
        if error <= _TOLERANCE:
            left.remove(index)
            rows.append(["found", *found(index), f"{1000 * error:.1f} mm"])
        else:
            rows.append(["missed", "", "", "", ""])
    rows += [["extra", *found(index), ""] for index in sorted(left)]
    names = ("", "Structure", "Position (MRI, mm)", "Peak net current", "Error")
    return dict(zip(names, map(list, zip(*rows))))
