"""What the experiment scripts share: running opmctl, and a spherical head in MNE."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import mne
import numpy as np

mne.set_log_level("ERROR")


def parser(description: str | None, seconds: float) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--recording", type=Path, help="your own, in place of a simulated scan")
    made.add_argument(
        "--centre-mm", type=float, nargs=3, default=[0, 0, 0], help="of your subject's head"
    )
    made.add_argument("--seconds", type=float, default=seconds, help="of the simulated scan")
    made.add_argument("--seed", type=int, default=0)
    made.add_argument("--out", type=Path, default=Path("experiments"))
    return made


def opmctl(*arguments: object) -> str:
    done = subprocess.run(
        [sys.executable, "-m", "opmctl", *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
    )
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout.strip()


def scan(args: argparse.Namespace, *how: object) -> tuple[Path, dict[str, Any]]:
    """The recording, and the true sources in metres if it is simulated."""
    args.out.mkdir(parents=True, exist_ok=True)
    if args.recording:
        return args.recording, {}
    more = "--seed", args.seed, "--duration", args.seconds, "--out", args.out / "raw", "--json"
    result = json.loads(opmctl("simulate", *how, *more))
    return Path(result["recording"]), {
        k: np.array(mm) / 1000 for k, mm in result["sources_head_mm"].items()
    }


def cleaned(args: argparse.Namespace, recording: Path, *steps: object) -> Path:
    return Path(opmctl("clean", recording, *steps, "--out", args.out / "clean"))


def in_mne(args: argparse.Namespace, recording: Path) -> Any:
    raw = mne.io.read_raw_fif(opmctl("export", recording, "--to", "fif", "--out", args.out / "fif"))
    if raw.info["dev_head_t"] is None:  # with no landmarks, it works in the helmet's frame
        raw.info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    return raw


def onsets(raw: Any, trigger: str) -> Any:
    """MNE's events, from the rising edges of an analogue line."""
    high = raw.get_data(trigger)[0] > 2
    samples = raw.first_samp + 1 + np.flatnonzero(high[1:] & ~high[:-1])
    if not len(samples):
        sys.exit(f"{trigger} never rises. Name another line with --trigger.")
    return np.column_stack([samples, 0 * samples, 0 * samples + 1])


def placed(raw: Any) -> list[str]:
    names = [raw.ch_names[pick] for pick in mne.pick_types(raw.info, meg="mag", ref_meg=False)]
    return [
        name
        for name in names
        if np.isfinite(raw.info["chs"][raw.ch_names.index(name)]["loc"]).all()
    ]


def grid(spacing_mm: float) -> Any:
    """Points 2 to 8 cm from the centre of the head."""
    steps = np.arange(-80, 80.1, spacing_mm) / 1000
    points = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    radii = np.linalg.norm(points, axis=1)
    return points[(radii > 0.02) & (radii < 0.08) & (points[:, 2] > -0.03)]


def forward(args: argparse.Namespace, info: Any, points: Any) -> Any:
    """`points` are from the centre of the head."""
    centre = np.array(args.centre_mm) / 1000
    where = {"rr": points + centre, "nn": np.tile([0, 0, 1.0], (len(points), 1))}
    sphere = mne.make_sphere_model(centre, None)
    return mne.make_forward_solution(info, None, mne.setup_volume_source_space(pos=where), sphere)


def finish(args: argparse.Namespace, name: str, figure: Any, result: dict[str, Any]) -> None:
    figure.suptitle(str(args.recording or "Simulated"), parse_math=False)
    figure.savefig(args.out / f"{name}.png", dpi=110)
    print(json.dumps({**result, "figure": str(args.out / f"{name}.png")}, indent=2))
