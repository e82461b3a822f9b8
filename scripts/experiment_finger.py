"""Finger movement (Boto et al. 2018): motor beta falls during a movement, and rebounds after it.

With --rig cap2 (Boto et al. 2019), the same is seen in one gradiometer, with no source model.
"""

from pathlib import Path
from typing import Any

import experiments as ex
import mne
import numpy as np
from matplotlib.figure import Figure
from mne.beamformer import apply_lcmv_cov, apply_lcmv_epochs, make_lcmv

parser = ex.parser(__doc__, seconds=400)
parser.add_argument("--rig", default="wearable13")
parser.add_argument("--moving", action="store_true", help="the head moves by 10 cm each way")
parser.add_argument("--roaming", action="store_true", help="it roams between walls, for matrix48")
parser.add_argument("--nulling", default="hold")
parser.add_argument("--trigger", default="TRIG1")
args = parser.parse_args()

scenario = "finger-roaming" if args.roaming else "finger-moving" if args.moving else "finger"
recording, truth = ex.scan(
    args, "--rig", args.rig, "--scenario", scenario, "--nulling", args.nulling
)
pair = Path(args.rig).stem == "cap2"
steps = ["--hfc", "2"] if args.roaming else ["--gradiometers" if pair else "--references"]
raw = ex.in_mne(args, ex.cleaned(args, recording, *steps))
events = ex.onsets(raw, args.trigger)
raw.pick(["G1"] if pair else ex.placed(raw)).load_data().filter(3, 45)


def trials(data: Any) -> Any:
    # Saturated trials are kept, to show what becomes of a scan without nulling.
    keep = {"baseline": None, "reject_by_annotation": False, "preload": True}
    return mne.Epochs(data, events, tmin=-1, tmax=3.5, decim=int(data.info["sfreq"] // 200), **keep)


epochs, result = trials(raw), dict[str, Any]()
figure = Figure((11, 4), layout="constrained")
where, when = figure.subplots(1, 2, width_ratios=[2, 3])
if pair:
    signal = epochs.get_data()
    where.set_axis_off()
else:
    beta, points = trials(raw.copy().filter(13, 30)), ex.grid(4)
    points = points[points @ np.mean([ch["loc"][:3] for ch in raw.info["chs"]], axis=0) > 0]
    both, during, after = (
        mne.compute_covariance(beta, tmin=a, tmax=b) for a, b in ((0, 2), (0, 1), (1, 2))
    )
    model = ex.forward(args, raw.info, points)
    filters = make_lcmv(beta.info, model, both, 0.05, pick_ori="max-power", reduce_rank=True)
    during, after = (apply_lcmv_cov(cov, filters).data[:, 0] for cov in (during, after))
    peak = np.argmax(contrast := (after - during) / (after + during))
    at_peak = make_lcmv(
        beta.info,
        ex.forward(args, raw.info, points[[peak]]),
        both,
        0.05,
        pick_ori="max-power",
        reduce_rank=True,
    )
    signal = np.array([trial.data for trial in apply_lcmv_epochs(epochs, at_peak)])
    result["peak_mm"] = (1000 * points[peak]).round(1).tolist()
    level = np.isclose(points[:, 2], points[peak, 2])
    dots = where.scatter(*1000 * points[level, :2].T, c=contrast[level], marker="s")
    figure.colorbar(dots, label="Beta: (after - during) / sum")
    where.set(
        aspect=1,
        xlabel="right, mm",
        ylabel="forward, mm",
        title=f"{1000 * points[peak, 2]:.0f} mm up; + is the truth",
    )
    for place in truth.values():
        result["error_mm"] = round(1000 * float(np.linalg.norm(points[peak] - place)), 1)
        where.plot(*1000 * place[:2], "r+")

hertz, times = np.arange(6, 42), epochs.times
power = mne.time_frequency.tfr_array_morlet(
    signal, epochs.info["sfreq"], hertz, hertz / 3, output="avg_power"
)[0]
change = 100 * (power / power[:, (times > -0.8) & (times < -0.2)].mean(axis=1, keepdims=True) - 1)
for name, start, end in (("during", 0.2, 0.9), ("after", 1.2, 1.9)):
    window = np.ix_((hertz >= 13) & (hertz <= 30), (times > start) & (times < end))
    result[f"beta_{name}_percent"] = round(float(change[window].mean()))
figure.colorbar(
    when.pcolormesh(times, hertz, change, cmap="RdBu_r", vmin=-100, vmax=100),
    label="Power, % change",
)
when.set(
    xlim=(-0.8, 3.2),
    xlabel="s from the movement's start",
    ylabel="Hz",
    title="Gradiometer" if pair else "At the peak",
)
ex.finish(args, "finger", figure, {"trials": len(epochs), **result})
