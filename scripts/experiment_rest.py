"""Rest (Boto et al. 2021): which regions' rhythms wax and wane together."""

import experiments as ex
import mne
import numpy as np
from matplotlib.figure import Figure
from mne.beamformer import apply_lcmv_raw, make_lcmv
from mne_connectivity import envelope_correlation

# On the right, in mm from the centre of the head. For a real subject, put in their own.
AREAS = {
    "motor": (41, 7, 52),
    "visual": (22, -58, 15),
    "auditory": (58, 2, 12),
    "frontal": (25, 50, 30),
}
REGIONS = {
    f"{side} {area}": np.multiply(mm, (sign, 1, 1)) / 1000
    for area, mm in AREAS.items()
    for side, sign in (("left", -1), ("right", 1))
}

parser = ex.parser(__doc__, seconds=300)
parser.add_argument("--coupling", type=float, default=0.8, help="to plant, from 0 to 1")
parser.add_argument("--rig", default="helmet50")
args = parser.parse_args()

args.out.mkdir(parents=True, exist_ok=True)
scenario = args.out / "rest.toml"
scenario.write_text(f'[brain]\ntask = "rest"\ncoupling = {args.coupling}\n')
recording, _ = ex.scan(args, "--rig", args.rig, "--scenario", scenario)
raw = ex.in_mne(args, ex.cleaned(args, recording, "--hfc", 1))
raw.pick(ex.placed(raw)).load_data().filter(4, 45).resample(150)
model = ex.forward(args, raw.info, np.array(list(REGIONS.values())))

figure, names, result = Figure((11, 4.6), layout="constrained"), list(REGIONS), {}
for axes, (band, edges) in zip(
    figure.subplots(1, 2), {"alpha": (8, 13), "beta": (13, 30)}.items(), strict=True
):
    narrow = raw.copy().filter(*edges).crop(2, raw.times[-1] - 2)
    filters = make_lcmv(
        narrow.info,
        model,
        mne.compute_raw_covariance(narrow),
        0.05,
        pick_ori="max-power",
        reduce_rank=True,
    )
    regions = apply_lcmv_raw(narrow, filters).data
    links = envelope_correlation(regions[None], orthogonalize="pairwise", absolute=False)
    links = links.get_data("dense")[0, :, :, 0] * (1 - np.eye(len(names)))
    pairs = {
        f"{names[i]} - {names[j]}": round(float(links[i, j]), 3)
        for i, j in zip(*np.triu_indices(len(names), 1), strict=True)
    }
    result[band] = dict(sorted(pairs.items(), key=lambda pair: -pair[1]))
    figure.colorbar(axes.imshow(links, vmin=0, vmax=0.4), label="Envelope correlation")
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
    axes.set(yticks=range(len(names)), yticklabels=names, title=f"{band}, {edges[0]}-{edges[1]} Hz")
ex.finish(args, "rest", figure, result)
