"""What the daemon serves: the live loop, or a recording played back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from opmctl.aliases import Json
from opmctl.loop.timing import LoopTiming
from opmctl.messages.channels import Block, Layout
from opmctl.messages.events import Event
from opmctl.nulling.controller import Controller, NullingStatus
from opmctl.recording.fil import FileSet
from opmctl.rig.schema import Rig

AfterRecording = Callable[[FileSet, int, int], None]


@dataclass(frozen=True, eq=False)
class Tick:
    """The outcome of one pass of the loop."""

    block: Block | None
    events: list[Event]
    nulling: NullingStatus
    playback: Json | None = None  # the status of that name


class Live(Protocol):
    """A source with real or simulated hardware behind it."""

    @property
    def controller(self) -> Controller: ...

    @property
    def after_recording(self) -> AfterRecording | None: ...

    @property
    def timing(self) -> LoopTiming: ...

    def set_gain(self, gain: float, names: Sequence[str]) -> None: ...


class Source(Protocol):
    """The methods, and `live`, are for the control thread alone."""

    @property
    def layout(self) -> Layout: ...

    @property
    def can_wait(self) -> bool:
        """True if no clock runs, so that a slow disk should slow the source, not lose samples."""

    @property
    def provenance(self) -> Json:
        """Where the samples come from, for clients and recordings."""

    @property
    def rig(self) -> Rig | None: ...

    @property
    def live(self) -> Live:
        """Raises `CommandRefused` if there is nothing to control."""

    def start(self) -> None: ...

    def step(self) -> Tick | None:
        """None once there is no more."""

    def wind_down(self) -> Iterator[Tick]:
        """Leave the hardware safe. Must do so even if `step` has raised."""
