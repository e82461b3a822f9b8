"""The daemon's states and timing, in the operator's words."""

from opmctl.aliases import Json

NULLED = ("hold", "track")
RESTING = ("off", "hold", "track", "manual", "fault")

_WORDS = {
    "off": "Coils off",
    "warming": "Warming the sensors up",
    "waiting": "Waiting for the operator",
    "checking": "Checking the stored calibration",
    "measuring": "Measuring what each coil does",
    "nulling": "Nulling the room",
    "zeroing": "Zeroing the sensors",
    "calibrating": "Calibrating the sensors",
    "verifying": "Checking the references",
    "shifting": "Applying the field map",
    "settling": "Starting to track",
    "hold": "Holding the currents",
    "track": "Tracking drift",
    "manual": "Coils set by hand",
    "ramping": "Ramping the coils",
    "fault": "Nulling failed",
    "replay": "Playing a recording",
}


def in_words(state: str) -> str:
    return _WORDS.get(state, state)  # a newer daemon may have more


def loop_line(timing: Json) -> str:
    return "{median_ms:.2f} ms (99 %: {p99_ms:.2f}), {late_blocks} late".format(**timing)
