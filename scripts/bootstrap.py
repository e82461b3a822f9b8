"""Install opmctl into `.venv`, then run it. Needs nothing but Python 3.11 or later.

python scripts/bootstrap.py demo       run the demo (any other opmctl command works too)
python scripts/bootstrap.py test       run the tests; further arguments go to pytest
python scripts/bootstrap.py quick      run only the quick ones
python scripts/bootstrap.py lint       run ruff, mypy and import-linter
python scripts/bootstrap.py lowest     test the lowest allowed dependencies, in a temporary folder
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = PROGRAMS / ("python.exe" if os.name == "nt" else "python")
LINTERS = (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports"])


def install(extra: str) -> None:
    """Does nothing if this extra is installed and `pyproject.toml` has not changed since."""
    stamp = VENV / f"installed-{extra or 'base'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {VENV} ...", file=sys.stderr)
    if not PYTHON.exists() or not any(PROGRAMS.glob("pip*")):
        try:
            venv.create(VENV, with_pip=True, clear=True, symlinks=os.name != "nt")
        except (subprocess.CalledProcessError, OSError) as error:
            sys.exit(f"Cannot make {VENV}: {error}\nOn Debian or Ubuntu, install python3-venv.")
    target = f".[{extra}]" if extra else "."
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", target]
    if subprocess.call(pip, cwd=ROOT):
        sys.exit("The installation failed: see pip's message above.")
    stamp.write_text(wanted)


def main(arguments: "list[str]") -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 - this script is what an older Python meets first
        sys.exit(f"opmctl needs Python 3.11 or later. This is {sys.version.split()[0]}.")
    if not arguments:
        sys.exit(__doc__)
    command, *rest = arguments
    if command == "quick":
        command, rest = "test", ["-m", "not slow", "--ignore", "tests/release", *rest]
    if command == "test":
        install("test")
        workers = ["-n", "3", "--dist", "worksteal"]  # some tests mostly wait for a paced daemon
        return subprocess.call([str(PYTHON), "-m", "pytest", *workers, *rest], cwd=ROOT)
    if command == "lint":
        install("lint")
        codes = [subprocess.call([str(PROGRAMS / name), *a], cwd=ROOT) for name, *a in LINTERS]
        return max(map(abs, codes))
    if command == "lowest":
        return subprocess.call([sys.executable, str(ROOT / "scripts/lowest_versions.py"), *rest])
    install("" if command == "demo" else "analysis")  # the first look should be quick
    opmctl = [str(PYTHON), "-m", "opmctl", *arguments]
    if os.name != "nt":
        os.execv(PYTHON, opmctl)
    # Windows has no true exec. Ctrl-C reaches opmctl as well, which needs time to ramp down.
    signal.signal(signal.SIGINT, lambda *_: None)
    return subprocess.call(opmctl)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
