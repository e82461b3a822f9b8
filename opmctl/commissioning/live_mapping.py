"""Field mapping with a running daemon and its head tracker: prompt, fit, apply and repeat."""

from collections.abc import Callable, Iterator
from functools import partial

from opmctl.aliases import Json
from opmctl.errors import CommandRefused, OpmctlError
from opmctl.messages.channels import Block
from opmctl.messages.info import Info
from opmctl.messages.poses import Pose
from opmctl.messages.states import NULLED, RESTING, Action
from opmctl.messages.status import Status
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.mapping.live import MOST_ROUNDS, Round, is_last
from opmctl.rig.schema import Rig
from opmctl.stream.client import Client
from opmctl.textfiles.settings import validate

Tell = Callable[[int, float, str], None]  # the round, how much of it is done, and what to ask for

_UNSEEN_S = 15.0


def map_live(client: Client, tell: Tell) -> Json:
    """Returns the last round's map, which has been applied, with the number of `rounds`."""
    info, setup, status = (
        Info.from_json(client.info()),
        client.setup(),
        Status.from_json(client.status()),
    )
    if reason := status.refused.get(Action.MAP):
        raise CommandRefused(reason)
    if status.head is None:
        raise CommandRefused("This rig has no head tracker. Name a recording, and give --motion.")
    if status.recording:
        raise CommandRefused(
            "A recording is running, and a map would shift its field. Stop it first."
        )
    if setup["calibration"] is None:
        raise CommandRefused('The coils are not measured well enough. Run "opmctl null start".')
    rig = validate(Rig, setup["rig"], "The daemon's rig")
    calibration = validate(Calibration, setup["calibration"], "The daemon's calibration")
    stream = client.stream(poses=True)
    for number in range(1, MOST_ROUNDS + 1):
        mapping = Round(info.layout, rig, calibration, info.run)
        status = _gather(stream, mapping, status, partial(tell, number))
        tell(number, 1, "That is enough. Keep still, facing forwards")
        found = mapping.fit(status.bad)
        if Status.from_json(client.status()).recording:
            raise CommandRefused("A recording was started, so the map was not applied.")
        status = _await_rest(stream, Status.from_json(client.apply_map(found["correction"])))
        if is_last(found):
            break
    return {**found, "rounds": number}


def _gather(
    stream: Iterator[object], mapping: Round, status: Status, tell: Callable[[float, str], None]
) -> Status:
    since, seen_at = status.samples, status.seconds
    for item in stream:
        if isinstance(item, Pose | Block):
            if (item.sample if isinstance(item, Pose) else item.first_sample) >= since:
                mapping.add(item)
        elif isinstance(item, dict) and (now := Status.from_json(item)).samples >= since:
            if now.state not in NULLED or now.on_helmet:
                raise OpmctlError(f"Mapping was interrupted: {now.state.words.lower()}.")
            seen_at = now.seconds if now.head and now.head.tracked else seen_at
            if now.seconds > seen_at + _UNSEEN_S:
                raise OpmctlError(
                    'The head is not tracked. Check its markers, or run "opmctl doctor".'
                )
            if (wanted := mapping.guide.wanted) is None:
                return now
            tell(
                mapping.guide.progress,
                "The head is not tracked" if now.seconds > seen_at + 1 else wanted.words,
            )
    raise OpmctlError("The daemon stopped before the map was finished.")


def _await_rest(stream: Iterator[object], applied: Status) -> Status:
    for item in stream:
        if isinstance(item, dict):
            now = Status.from_json(item)
            if now.samples > applied.samples and now.state in RESTING:
                if now.state not in NULLED:
                    raise OpmctlError(
                        " ".join(now.alarms.values()) or "The room is no longer nulled."
                    )
                return now
    raise OpmctlError("The daemon stopped before the map was applied.")
