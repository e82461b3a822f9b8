"""What `opmctl status` prints. It is apart from the other commands so that it starts quickly."""

from collections import Counter
from pathlib import Path

from opmctl.cli.output import print_json, printable
from opmctl.console.rules import head_field_words
from opmctl.errors import some_of
from opmctl.messages.status import Prompt, Status
from opmctl.stream.client import Client
from opmctl.stream.protocol import LOOPBACK


def show_status(as_json: bool, port: int, host: str = LOOPBACK, key: Path | None = None) -> None:
    with Client(port, host, 2, key=key) as client:
        reply = client.status()
    if as_json:
        return print_json(reply)
    now = Status.from_json(reply)
    rows = {
        "State": f"{now.state}: {now.state.words}",
        "Nulled": "yes" if now.nulled else "no",
        "Samples": f"{now.samples} at {now.sfreq:.7g} Hz, {now.lost_samples} lost",
        "Residual": residuals_line(now),
        "Coils": ", ".join(f"{name} {mA:.3f} mA" for name, mA in now.coil_mA.items()) or "none",
        "Saturated": some_of(now.saturated),
        "Sensors": ", ".join(f"{n} {state}" for state, n in Counter(now.sensors.values()).items())
        or "none",
        "Bad": some_of(now.bad),
        "Recording": now.recording or "no",
    }
    if words := head_field_words(now):
        rows["At head"] = words.removeprefix("At the head: ")
    if now.trigger_counts:
        rows["Triggers"] = ", ".join(f"{line} {n}" for line, n in now.trigger_counts.items())
    if now.cut_off:
        rows["CUT OFF"] = now.cut_off
    if now.noise_warning:
        rows["Noise"] = now.noise_warning
    if now.head:
        place = ", ".join(
            f"{axis} {mm:.0f}" for axis, mm in zip("xyz", now.head.position_mm or (), strict=False)
        )
        rows["Head"] = f"at {place} mm" if now.head.tracked else "not tracked"
    if now.loop:
        rows["Loop"] = f"{now.loop.words}; at worst {now.loop.worst_lag_ms:.0f} ms behind"
    if now.prompt:
        rows["YOUR TURN"] = prompt_words(now.prompt)
    for heading, text in [*rows.items(), *(("ALARM", text) for text in now.alarms.values())]:
        print(f"{heading:<10} {printable(text)}")


def residuals_line(now: Status) -> str:
    parts = [
        f"{term} {value:+.3f} {unit}"
        for residuals, unit in ((now.residual_nT, "nT"), (now.residual_nT_per_m, "nT/m"))
        for term, value in residuals.items()
        if value is not None
    ]
    return ", ".join(parts) or "not known"


def prompt_words(prompt: Prompt) -> str:
    readings = "".join(f' "{name}=nT"' for name in prompt.channels)
    return f"{prompt.text}\n  opmctl confirm{readings}"
