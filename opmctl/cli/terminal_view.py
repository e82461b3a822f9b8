"""A live view of a daemon in the terminal: stage, residuals, currents and saturation."""

import math
from collections.abc import Callable, Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from opmctl.cli.output import printable
from opmctl.cli.status import residuals_line
from opmctl.console.rules import head_field_words
from opmctl.errors import some_of
from opmctl.messages.info import Info
from opmctl.messages.status import Status
from opmctl.stream.client import Client
from opmctl.units import MILLI

_BAR_WIDTH = 28
_DECADES = (-2.0, 1.5)  # of nT: from 10 pT to 32 nT


def watch(client: Client, port: int, findings: Callable[[], list[str]] = list) -> None:
    """Until the daemon stops. `findings` are further lines to show."""
    console = Console()
    with client:
        statuses = (Status.from_json(item) for item in client.stream() if isinstance(item, dict))
        if not console.is_terminal or console.is_dumb_terminal:
            return _print_lines(statuses, findings)
        info = Info.from_json(client.info())
        with Live(console=console, auto_refresh=False) as live:
            for status in statuses:
                more = (Text(printable(line)) for line in findings())
                live.update(Group(render(info, status, port), *more), refresh=True)


def _print_lines(statuses: Iterator[Status], findings: Callable[[], list[str]]) -> None:
    """For a pipe or a log file: a line each second, and at each change of stage."""
    shown = None
    for status in statuses:
        seconds = status.seconds
        if status.samples and shown != (shown := (int(seconds), status.state)):
            print(
                f"{seconds:5.1f} s  {status.state:<11} residual: {residuals_line(status)}; "
                f"saturated: {len(status.saturated)} of {len(status.range_used)}",
                *map(printable, findings()),
                sep="; ",
                flush=True,
            )


def render(info: Info, status: Status, port: int) -> RenderableType:
    stage = Text(status.state.words, "bold green" if status.nulled else "bold")
    if status.progress:
        stage.append(f"  {status.progress:.0%}")
    seconds = status.seconds
    simulated = ", simulated" if info.simulated else ""
    return Group(
        Text(f"{info.name}{simulated}  |  {seconds:.0f} s  |  port {port}  |  Ctrl-C stops"),
        Text(),
        stage,
        Text(),
        _coil_table(info, status),
        Text(head_field_words(status)),
        *_sensor_lines(info, status),
        *(Text(f"ALARM: {printable(text)}", "bold red") for text in status.alarms.values()),
    )


def _coil_table(info: Info, status: Status) -> Table:
    limits = {channel.name: channel.limit or 0.0 for channel in info.channels}
    table = Table(box=None, pad_edge=False)
    table.add_column("Term")
    table.add_column("Residual", justify="right", min_width=12)
    table.add_column("0.01    0.1     1       10", min_width=_BAR_WIDTH)
    table.add_column("Coil current", justify="right", min_width=20)
    for coil in info.nulled_terms:
        value = status.residual(coil.term)
        number, bar = Text("not known"), Text()
        if value is not None:
            style = "green" if abs(value) < coil.tolerance else "yellow"
            low, high = _DECADES
            share = (math.log10(max(abs(value), 10**low)) - low) / (high - low)
            number = Text(f"{value:+.3f} {coil.unit:<4}".replace(" ", "\N{NO-BREAK SPACE}"))
            bar = Text("█" * max(1, round(min(share, 1) * _BAR_WIDTH)), style)
        current = (
            ""
            if info.terms
            else f"{status.coil_mA[coil.name]:+.2f} of {limits[coil.name] / MILLI:4.1f} mA"
        )
        table.add_row(Text(coil.term), number, bar, Text(current))
    return table


def _sensor_lines(info: Info, status: Status) -> Iterator[Text]:
    for kind, heading in (("meg", "Scalp"), ("ref", "References")):
        names = [channel.name for channel in info.channels if channel.kind == kind]
        line = Text(f"{heading:<11}")
        for name in names:
            if name in status.saturated:
                line.append("X", "bold red")
            else:
                line.append("▁▂▃▄▅▆▇█"[min(int(8 * (status.range_used[name] or 0)), 7)], "green")
            line.append(" " * (len(names) < 34))
        yield line
    yield Text("           bar: share of range in use   X: saturated", "dim")
    saturated = status.saturated
    yield Text(f"Saturated  {some_of(saturated, 6)}", "bold red" if saturated else "green")
