"""Matplotlib without a window, for the commands that draw."""

from pathlib import Path
from typing import Any

from opmctl.errors import InputError, need


def new_figure(width: float, height: float, title: str = "") -> Any:
    figure = need("matplotlib.figure", "analysis").Figure((width, height), layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False)  # a name may hold a dollar sign
    return figure


def save(figure: Any, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {error}.") from None
