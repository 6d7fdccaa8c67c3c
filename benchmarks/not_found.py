"""Compare a fit's quick ``detectable_current`` with the one that ``validate_fit`` measures.

Both are for one simulated recording of two cortical patches, in each kind of sensor.
"""

from _harness import start
from deep_common import SENSORS, Scenario, make_trial, operator, print_table

import mne_deepsrc as ds

STRUCTURES = ("Left-Thalamus-Proper", "Left-Putamen", "Left-Hippocampus", "Midbrain")


def compare(sensors):
    """Return a row for each structure, with both currents in nAm."""
    evoked, _ = make_trial(Scenario(sensors=sensors, n_patches=(2, 2)), 0, deep=False)
    fit = ds.fit_hierarchical_sp(evoked, operator(sensors))
    check = ds.validate_fit(fit, evoked, n_draws=159, structures=STRUCTURES)
    for name in STRUCTURES:
        currents = fit.detectable_current[name], check.detectable_current[name]
        interval = "{:.0f} to {:.0f}".format(*(1e9 * c for c in check.detectable_interval[name]))
        yield sensors, name, *(f"{1e9 * current:.0f}" for current in currents), interval


if __name__ == "__main__":
    start()
    header = "Sensors", "Structure", "Quick", "Measured", "90% interval"
    print_table("Detectable currents (nAm)", header, [r for s in SENSORS for r in compare(s)])
