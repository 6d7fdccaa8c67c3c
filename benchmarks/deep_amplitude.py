"""Draw detection against the deep source's current, for each structure."""

import matplotlib.pyplot as plt
import numpy as np
from _harness import start
from deep_common import CACHE, KINDS, STRUCTURES, Scenario, print_table
from deep_peers import AS_RETURNED, ENTRIES, judge, run, tune
from scipy import stats

CURRENTS = (7.5, 15, 30, 60)
N_TRIALS = 10
CURVES = (
    ("evidence", "MEG + EEG", dict(color="#0072B2", marker="o", linewidth=2.5)),
    ("evidence", "MEG", dict(color="#56B4E9", marker="o", linestyle="--")),
    ("TRAP-MUSIC", "MEG + EEG", dict(color="#009E73", marker="^")),
    ("eLORETA", "MEG + EEG", dict(color="#CC79A7", marker="v")),
    ("pursuit", "MEG + EEG", dict(color="#D55E00", marker="s")),
)


def detect(name, sensors, kind):
    """Return the number found at each current, and the share of false alarms."""
    setting, reading = tune(name, sensors)
    if name == "pursuit":
        reading = AS_RETURNED
    numbers = [n for n in range(1000) if kind in STRUCTURES[n % len(STRUCTURES)]][:N_TRIALS]
    counts = []
    for current in CURRENTS:
        records = run(name, setting, Scenario(sensors=sensors, current=current), numbers, True)
        counts.append(judge(records, *reading)[1].sum())
    controls = run(name, setting, Scenario(sensors=sensors), range(ENTRIES[name].n_test), False)
    return np.array(counts), judge(controls, *reading)[0].mean()


def main():
    figure, axes = plt.subplots(
        2, 3, figsize=(9, 6), sharex=True, sharey=True, layout="constrained"
    )
    rows = []
    for index, (name, sensors, style) in enumerate(CURVES):
        rows.append([f"{name}, {sensors}"])
        for ax, kind in zip(axes.flat, KINDS):
            counts, alarms = detect(name, sensors, kind)
            rows[-1].append(" ".join(map(str, counts)))
            label = f"{name}, {sensors} ({alarms:.0%} false alarms)"
            # A slight shift keeps equal values from hiding each other.
            currents = np.array(CURRENTS) * 1.02 ** (index - 2)
            ax.plot(currents, 100 * counts / N_TRIALS, label=label, zorder=9 - index, **style)
            if index == 0:
                tests = [stats.binomtest(count, N_TRIALS) for count in counts]
                bounds = 100 * np.transpose([t.proportion_ci(method="wilson") for t in tests])
                ax.fill_between(currents, *bounds, color=style["color"], alpha=0.12, linewidth=0)
            ax.set(title=kind, xscale="log", ylim=(-4, 104))
            ax.set_xticks(CURRENTS, [f"{current:g}" for current in CURRENTS])
            ax.minorticks_off()
    for ax in axes[-1]:
        ax.set_xlabel("Peak deep current (nAm)")
    for ax in axes[:, 0]:
        ax.set_ylabel("Found within 15 mm (%)")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    (CACHE / "doc" / "_static").mkdir(exist_ok=True)
    figure.savefig(CACHE / "deep_amplitude.png", dpi=100)
    print_table(f"Found of {N_TRIALS} at {CURRENTS} nAm", ["Solver", *KINDS], rows)


if __name__ == "__main__":
    start()
    main()
