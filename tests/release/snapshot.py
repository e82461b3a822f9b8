"""What the release did, and whether the present code still does at least that."""

import json
import math
import os
import subprocess
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
STORED = HERE / "stored"
SNAPSHOTS = HERE / "snapshots"
RIG, SCENARIO = STORED / "rig.toml", STORED / "scenario.toml"
CALIBRATION = STORED / "state" / "rig-pinned" / "calibration.json"

_LEAVES = {bool: "<boolean>", int: "<integer>", float: "<number>", str: "<string>"}
# Under these keys, a looser value is an addition.
_LOOSER = {
    "<required>": lambda then, now: set(now) <= set(then),
    "<keys>": lambda then, now: set(now.split()) >= set(then.split()),
    "<least>": lambda then, now: now is None or (then is not None and now <= then),
    "<most>": lambda then, now: now is None or (then is not None and now >= then),
    "<choices>": lambda then, now: now is None or (then is not None and set(now) >= set(then)),
}


def require_the_release():
    """So that a failing test can never be mended by capturing again."""

    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=HERE, text=True)

    import opmctl

    assert git("rev-parse", "HEAD").startswith("de5df02"), "This needs a checkout of de5df02."
    assert not git("status", "--porcelain", "--untracked-files=no"), "The checkout is changed."
    assert Path(opmctl.__file__).parents[1].samefile(HERE.parents[1]), "Set PYTHONPATH."


def _capturing():
    if capturing := bool(os.environ.get("CAPTURE_RELEASE")):
        require_the_release()
    return capturing


def assert_kept(name, now):
    path = SNAPSHOTS / f"{name}.json"
    if _capturing():
        path.write_text(_text(now) + "\n", newline="\n")
    problems = list(broken(json.loads(path.read_bytes()), json.loads(json.dumps(now)), name))
    assert not problems, "\n".join(["The release's users would notice:", *problems])


def assert_same_samples(name, now):
    path = SNAPSHOTS / f"{name}.npy"
    if _capturing():
        np.save(path, now.astype("<f4"))  # which is all the precision that a recording has
    then = np.load(path)
    assert now.shape == then.shape
    np.testing.assert_allclose(now, then, rtol=2e-7, atol=0)


def broken(then, now, place=""):
    """Yields what has gone or changed. A new key is neither."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            if key not in now:
                yield f"{place} > {key}: is gone"
            elif key not in _LOOSER:
                yield from broken(value, now[key], f"{place} > {key}")
            elif not _LOOSER[key](value, now[key]):
                yield f"{place} > {key}: was {value}, is {now[key]}"
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from broken(*pair, f"{place}[{index}]")
    elif not _same(then, now):
        yield f"{place}: was {then!r}, is {now!r}"


def shape(*values):
    """The keys and types that these values show between them, without the values."""
    values = [value for value in values if value is not None]
    if not values:
        return "<any>"
    if all(isinstance(value, dict) for value in values):
        keys = dict.fromkeys(key for value in values for key in value)
        return {key: shape(*(value.get(key) for value in values)) for key in keys}
    if all(isinstance(value, list) for value in values):
        return [shape(*(item for value in values for item in value))]
    kinds = {_LEAVES.get(type(value), "<nested>") for value in values}
    return " or ".join(sorted(kinds - {"<integer>"} if "<number>" in kinds else kinds))


def _same(then, now):
    if {type(then), type(now)} <= {int, float}:
        return math.isclose(then, now, rel_tol=1e-9)
    allowed = then == "<any>" or (then, now) == ("<number>", "<integer>")
    return allowed or (type(then) is type(now) and then == now)


def _text(value, indent=""):
    """JSON with whatever fits on one line, so that it can be read."""
    flat, inner = json.dumps(value), indent + " "
    if len(flat) < 150 or not isinstance(value, dict | list):
        return flat
    if isinstance(value, list):
        lines, ends = [_text(item, inner) for item in value], "[]"
    else:
        lines, ends = [f"{json.dumps(k)}: {_text(v, inner)}" for k, v in value.items()], "{}"
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{ends[1]}"
