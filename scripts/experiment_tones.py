"""Tones while walking (Seymour et al. 2021): each step of cleaning, then both auditory sources."""

from pathlib import Path
from typing import Any

import experiments as ex
import mne
import numpy as np
from matplotlib.figure import Figure
from mne.beamformer import apply_lcmv, apply_lcmv_cov, make_lcmv

PAPER_PT = {"raw": 655, "motion regression": 242, "field correction": 88, "2 Hz high-pass": 9.8}

parser = ex.parser(__doc__, seconds=286)
parser.add_argument("--motion", type=Path, help="the Motive export that goes with --recording")
parser.add_argument("--trigger", default="TRIG1")
parser.add_argument("--rig", default="mobile90")
args = parser.parse_args()

recording, truth = ex.scan(args, "--rig", args.rig, "--scenario", "tones")
motion = args.motion or next(recording.glob("*_motion.csv"), None) or parser.error("give --motion")
steadied = ex.cleaned(args, recording, "--motion", motion)
corrected = ex.cleaned(args, steadied, "--hfc", 1, "--line", 50, "--line", 83, "--line", 120)


def trials(raw: Any, names: list[str]) -> Any:
    keep = {"picks": names, "baseline": None, "preload": True}
    return mne.Epochs(raw, events, tmin=-0.1, tmax=0.4, decim=int(raw.info["sfreq"] // 500), **keep)


def change_pT(epochs: Any) -> float:
    """The largest change in any channel during a trial, averaged over the trials."""
    return round(float(np.ptp(epochs.get_data(), axis=2).max(axis=1).mean()) * 1e12, 1)


changes = []
for path in (recording, steadied, corrected):
    raw = ex.in_mne(args, path)
    events, names = ex.onsets(raw, args.trigger), ex.placed(raw)
    changes.append(change_pT(trials(raw, names)))
# A steep Butterworth. The gentle slope of MNE's default would let the walking through.
raw.pick(names).load_data().filter(
    2, None, method="iir", iir_params={"order": 5, "ftype": "butter"}
)
changes.append(change_pT(trials(raw, names)))
epochs = trials(raw.filter(None, 40), names)
evoked = epochs.average()

# A beamformer cancels sources that are correlated, so each point is scanned with its mirror image.
right = (points := ex.grid(4))[points[:, 0] > 0.02]
model, mirrored = (ex.forward(args, raw.info, right * [side, 1, 1]) for side in (1, -1))
model["sol"]["data"] += mirrored["sol"]["data"] * np.tile([-1, 1, 1], len(right))
ongoing = mne.compute_covariance(epochs)
filters = make_lcmv(epochs.info, model, ongoing, 0.001, reduce_rank=True)
response = evoked.copy().crop(0.08, 0.12).data
squares = mne.Covariance(response @ response.T, names, [], evoked.info["projs"], response.shape[1])
# Against each point's ongoing power: a plain power map peaks a centimetre too deep.
power = apply_lcmv_cov(squares, filters).data[:, 0] / apply_lcmv_cov(ongoing, filters).data[:, 0]
peak = right[np.argmax(power)]

figure = Figure((13, 4), layout="constrained")
steps, waves, where = figure.subplots(1, 3)
steps.semilogy(list(PAPER_PT), changes, "o-", label="here")
steps.semilogy(list(PAPER_PT), list(PAPER_PT.values()), "s--", label="the paper's measurements")
steps.set(ylabel="Field change per trial, pT")
steps.tick_params(axis="x", labelrotation=15)
steps.legend()
course = apply_lcmv(evoked, filters).data[np.argmax(power)]
waves.plot(1000 * evoked.times, course / course.max(), "k")
waves.set(xlabel="ms from the tone", ylabel="Response at the peak, relative")
level = np.isclose(right[:, 2], peak[2])
for side in (1, -1):
    where.scatter(side * 1000 * right[level, 0], 1000 * right[level, 1], c=power[level], marker="s")
for place in truth.values():
    where.plot(*1000 * place[:2], "r+")
where.set(
    aspect=1,
    xlabel="right, mm",
    ylabel="forward, mm",
    title=f"{1000 * peak[2]:.0f} mm up; + is the truth",
)

errors = {
    name: np.linalg.norm(peak * [np.sign(place[0]), 1, 1] - place) for name, place in truth.items()
}
result = {
    "trials": len(epochs),
    "change_pT": {
        step: {"here": ours, "paper": theirs}
        for (step, theirs), ours in zip(PAPER_PT.items(), changes, strict=True)
    },
    "right_peak_mm": (1000 * peak).round(1).tolist(),
    "error_mm": {name: round(1000 * float(error), 1) for name, error in errors.items()},
}
ex.finish(args, "tones", figure, result)
