"""Commands to a daemon that is running."""

import sys
from typing import Annotated, Literal

import typer

from opmctl.aliases import Json
from opmctl.cli.options import (
    AsJson,
    At,
    EmptyRoom,
    Host,
    Key,
    Participant,
    Port,
    Run,
    Session,
    Task,
    warn_if_idle,
)
from opmctl.cli.output import printable
from opmctl.cli.status import prompt_words, show_status
from opmctl.console.rules import head_field_words
from opmctl.errors import InputError, OpmctlError, some_of
from opmctl.messages.states import RESTING, State
from opmctl.messages.status import Status, sensor_alarm
from opmctl.stream.client import Client
from opmctl.stream.protocol import DEFAULT_PORT, LOOPBACK

_RESTING = (*RESTING, State.WAITING)

Wait = Annotated[bool, typer.Option("--wait", help="Return when it has finished, not at once.")]


def status(
    as_json: AsJson = False, port: Port = DEFAULT_PORT, host: Host = LOOPBACK, key: Key = None
) -> None:
    """Show what the daemon is doing."""
    show_status(as_json, port, host, key)


def null(
    action: Annotated[
        Literal["start", "hold", "track", "follow", "recover", "off"], typer.Argument()
    ],
    recalibrate: Annotated[
        bool, typer.Option("--recalibrate", help="With start: measure the coils afresh.")
    ] = False,
    at: At = None,
    wait: Wait = False,
    port: Port = DEFAULT_PORT,
) -> None:
    """Start nulling, hold, track drift, follow the head, recover a lost field, or ramp off."""
    warn_if_idle('"start"', action == "start", recalibrate=recalibrate, at=at)
    with Client(port) as client:
        _follow(client, client.null(action, recalibrate=recalibrate, at=at), wait)


def zero(wait: Wait = False, port: Port = DEFAULT_PORT) -> None:
    """Zero and calibrate the sensors again, leaving the coils as they are."""
    with Client(port) as client:
        _follow(client, client.zero(), wait)


def sensors(
    action: Annotated[Literal["start", "status", "gain", "bad", "good"], typer.Argument()],
    values: Annotated[
        list[str] | None,
        typer.Argument(help="For gain: 0.33, 1 or 3, then any sensors. For bad or good: channels."),
    ] = None,
    wait: Wait = False,
    port: Port = DEFAULT_PORT,
) -> None:
    """Start the sensors, list their states, set their gain, or mark channels bad or good."""
    if bool(values) != (action in ("gain", "bad", "good")):
        raise InputError(
            f'"sensors {action}" takes {"no" if values else "further"} values. See --help.'
        )
    with Client(port) as client:
        if action == "start":
            _follow(client, client.start_sensors(), wait)
        elif action == "status":
            now = Status.from_json(client.status())
            for name, state in now.sensors.items():
                print(
                    printable(
                        f"{name:<12} {state:<12} {now.alarms.get(sensor_alarm(name), '')}"
                    ).rstrip()
                )
        elif action == "gain" and values:
            client.set_gain(_number(values[0]), values[1:])
        else:
            client.set_bad(values or [], action == "bad")


def confirm(
    readings: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CHANNEL=nT]...", help="On-board fields, where they are asked for."
        ),
    ] = None,
    port: Port = DEFAULT_PORT,
) -> None:
    """Tell the daemon that you have done the manual step it asked for, and see the next one."""
    pairs = (reading.rpartition("=") for reading in readings or [])
    with Client(port) as client:
        _follow(client, client.confirm({name: _number(text) for name, _, text in pairs}), wait=True)


def playback(
    action: Annotated[Literal["pause", "play", "seek", "speed", "loop", "once"], typer.Argument()],
    value: Annotated[
        str, typer.Argument(help="Seconds for seek; a factor, or max, for speed.")
    ] = "",
    port: Port = DEFAULT_PORT,
) -> None:
    """Steer a replay that is running."""
    with Client(port) as client:
        if action == "seek":
            now = client.playback(position_s=_number(value))
        elif action == "speed":
            now = client.playback(speed="max" if value == "max" else _number(value))
        elif action in ("loop", "once"):
            now = client.playback(loop=action == "loop")
        else:
            now = client.playback(paused=action == "pause")
    if playing := Status.from_json(now).playback:
        print(f"At {playing.position_s:.1f} of {playing.length_s:.1f} s.")


def stop(port: Port = DEFAULT_PORT) -> None:
    """End the daemon as Ctrl-C would, and wait until the recording and the coils are safe."""
    with Client(port) as client:
        stream = client.stream()
        next(stream, None)  # now that the stream is flowing, its end cannot be missed
        client.stop()
        for _ in stream:
            pass


def record(
    action: Annotated[Literal["start", "stop"], typer.Argument()],
    participant: Participant = "",
    task: Task = "",
    run: Run = 1,
    session: Session = "",
    operator: Annotated[str, typer.Option(help="Who runs the scan.")] = "",
    notes: Annotated[str, typer.Option(help="Kept with the recording.")] = "",
    empty_room: EmptyRoom = False,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop by itself after this long.")
    ] = None,
    port: Port = DEFAULT_PORT,
) -> None:
    """Start or stop recording, and print the recording's folder."""
    words = {
        "participant": participant,
        "task": task,
        "session": session,
        "operator": operator,
        "notes": notes,
    }
    warn_if_idle(
        '"start"',
        action == "start",
        run=run != 1,
        duration=duration,
        empty_room=empty_room,
        **words,
    )
    with Client(port) as client:
        if action == "stop":
            return print(client.record_stop())
        print(client.record_start(run=run, duration_s=duration, empty_room=empty_room, **words))
        if saturated := Status.from_json(client.status()).saturated:
            print(f"Recording, but these are saturated: {some_of(saturated)}", file=sys.stderr)


def mark(text: str, port: Port = DEFAULT_PORT) -> None:
    """Put a note in the stream and the recording, at the present sample."""
    with Client(port) as client:
        reply = client.mark(text)
    print(f"Marked at sample {reply['sample']}.")
    if not reply["recorded"]:
        print("Nothing is being recorded, so only connected clients have it.", file=sys.stderr)


def _follow(client: Client, reply: Json, wait: bool) -> None:
    now = Status.from_json(reply)
    if wait and now.state not in _RESTING:
        for item in client.stream():
            if isinstance(item, dict):
                before, now = now.state, Status.from_json(item)
                if now.state != before:
                    print(before, file=sys.stderr)
                if now.state in _RESTING:
                    break
        else:
            raise OpmctlError("The daemon stopped before it had finished.")
    if now.state == State.FAULT:
        raise OpmctlError(" ".join(now.alarms.values()))
    print(now.state)
    if wait and (now.head_field or now.head_note):
        print(head_field_words(now), file=sys.stderr)
    if now.prompt:
        print(f"YOUR TURN: {printable(prompt_words(now.prompt))}", file=sys.stderr)
    for message in now.alarms.values():
        print(f"ALARM: {printable(message)}", file=sys.stderr)


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f'"{text}" is not a number.') from None
