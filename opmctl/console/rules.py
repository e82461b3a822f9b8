"""What the operator may do now, and how things stand, in words. No Qt."""

from dataclasses import dataclass
from typing import Literal

from opmctl.aliases import Json
from opmctl.messages.states import NULLED, RESTING, in_words

Tone = Literal["good", "warn", "bad", "idle"]

# In `hold` the room drifts by a tolerance or so all the time, and that is no cause for alarm.
_DRIFTED = 4

# What each would do to a recording that is running.
SPOILS = {
    "sensors": "Starting the sensors interrupts any that has failed.",
    "null": "Nulling moves the coils, and blinds every sensor for up to a minute.",
    "zero": "Zeroing blinds every sensor for some seconds.",
    "off": "With the coils off, every sensor will saturate.",
    "currents": "Changing the currents shifts the field, and may saturate the sensors.",
    "pid": "New gains may add noise, or make tracking ring.",
    "map": "Applying a map shifts the field, and may zero the sensors again.",
    "stop": "It cannot be continued once it has stopped.",
}


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    detail: str = ""


def why_not(action: str, info: Json, status: Json | None) -> str | None:
    """`status` is None while there is no daemon."""
    if status is None:
        return "There is no daemon."
    if info["view_only"]:
        return "This key is view-only."
    state, recording = status["state"], status["recording"]
    match action:
        case "record":
            return "It is recording already." if recording else None
        case "stop":
            return None if recording else "Nothing is being recorded."
        case "acknowledge":
            return (
                None if set(status["latched"]) - set(status["saturated"]) else "Nothing to clear."
            )
        case "mark" | "bad":
            return None
    if state == "replay":
        return "This is a replay."
    if action not in ("sensors", "zero") and not info["coils"]:
        return "This rig has no coils."
    if action == "off":
        return "The coils are off." if state == "off" else None
    if action == "pid":
        return None
    if state not in RESTING:
        return f"Wait: {in_words(state).lower()}."
    if action == "sensors" and not {"cold", "failed"} & set(status["sensors"].values()):
        by_hand = set(status["sensors"].values()) == {"manual"}
        return "Start them in their own program." if by_hand else "They are running."
    if action == "map" and state not in NULLED:
        return "Null the room first."
    if action in ("hold", "track"):
        if state in ("off", "fault"):
            return "Null the room first."
        return f"It is {action}ing already." if state == action else None
    return None


def residuals(info: Json, status: Json) -> list[tuple[Json, float | None, float]]:
    """Each coil, with its residual and its tolerance in nT or nT/m."""
    units = ["nT" if "tolerance_nT" in coil else "nT_per_m" for coil in info["coils"]]
    return [
        (coil, status[f"residual_{unit}"][coil["term"]], coil[f"tolerance_{unit}"])
        for coil, unit in zip(info["coils"], units, strict=True)
    ]


def field_verdict(info: Json, status: Json) -> Verdict:
    state = status["state"]
    stage = in_words(state)
    if state == "replay":
        return Verdict("idle", "REPLAY", info["source"].get("file", ""))
    if state not in RESTING:
        return Verdict("warn", "YOUR TURN" if state == "waiting" else "WORKING", stage)
    if not info["coils"]:
        return Verdict("idle", "NO COILS", "This rig only acquires")
    if state not in NULLED:
        return Verdict("bad", "NOT NULLED", stage)
    rows = residuals(info, status)
    if any(value is None for _, value, _ in rows):
        return Verdict("bad", "FIELD UNKNOWN", "Too few references are working")
    for name in ("nulling", "coil_limit", "unstable"):
        if name in status["alarms"]:
            return Verdict("warn", "CHECK THE FIELD", status["alarms"][name])
    if any(abs(value or 0) > _DRIFTED * tolerance for _, value, tolerance in rows):
        return Verdict("warn", "FIELD HAS DRIFTED", "Track it, or null again")
    return Verdict("good", "NULLED", stage)


def sensor_verdict(status: Json, suspect: set[str]) -> Verdict:
    """Channels that are marked bad are left out, or one dead sensor would keep it red all day."""
    bad = set(status["bad"])
    now, earlier, suspect = (
        set(names) - bad for names in (status["saturated"], status["latched"], suspect)
    )
    note = f"{len(bad)} marked bad" if bad else ""
    if {"cold", "warming"} & set(status["sensors"].values()):
        return Verdict("warn", "SENSORS NOT READY", "They are cold, or warming up")
    if now:
        return Verdict("bad", f"{len(now)} SATURATED", _some(now))
    if earlier:
        return Verdict("warn", f"{len(earlier)} SATURATED EARLIER", _some(earlier))
    if status["state"] not in (*RESTING, "replay"):
        return Verdict("idle", "SENSORS BUSY", note)
    if suspect:
        return Verdict("warn", f"{len(suspect)} FLAT OR NOISY", _some(suspect))
    return Verdict("good", "SENSORS OK", note or f"{len(status['range_used'])} channels in range")


def _some(names: set[str]) -> str:
    return ", ".join(sorted(names)[:4]) + (" …" if len(names) > 4 else "")
