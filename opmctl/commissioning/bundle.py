"""One file to send to the maintainers. It is made from a fixed list, and holds no recording."""

import json
import platform
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path

from opmctl.aliases import Json
from opmctl.commissioning.findings import Finding
from opmctl.errors import InputError
from opmctl.loop.assemble import log_folder
from opmctl.loop.calibration_file import usual_path
from opmctl.recording.disk import nearest_existing
from opmctl.rig.load import rig_as_toml
from opmctl.rig.schema import Rig


def require_free(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists already, and is left as it is. Choose another name.")


def write_bundle(path: Path, rig: Rig, findings: Sequence[Finding], data_folder: Path) -> None:
    """A participant's name could be in the rig file's free text, or in the data folder's path."""
    files = [*sorted(log_folder(rig).glob("*.jsonl")), *filter(Path.exists, [usual_path(rig)])]
    listed = [asdict(_without_folders(finding, data_folder)) for finding in findings]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as bundle:
            bundle.writestr("rig.toml", rig_as_toml(rig.model_copy(update={"description": ""})))
            bundle.writestr("versions.json", json.dumps(_versions(), indent=2))
            bundle.writestr("findings.json", json.dumps(listed, indent=2))
            for file in files:
                try:
                    content = file.read_bytes()
                except OSError as error:  # a daemon that is running may just have removed it
                    bundle.writestr(f"{file.name}.missing", str(error.strerror))
                else:
                    bundle.writestr(file.name, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _without_folders(finding: Finding, data_folder: Path) -> Finding:
    message, folder = finding.message, data_folder.expanduser().resolve()
    if finding.check == "disk":
        for known in (folder, nearest_existing(folder)):
            if known != known.parent:
                message = message.replace(str(known), "<data folder>")
    return replace(finding, message=message)


def _versions() -> Json:
    packages = {package.name: package.version for package in metadata.distributions()}
    return {
        "opmctl": metadata.version("opmctl"),
        "python": platform.python_version(),
        "system": platform.platform(),
        "packages": dict(sorted(packages.items(), key=lambda item: str(item[0]).casefold())),
    }
