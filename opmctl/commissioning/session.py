"""The loop, stepped from the calling thread, for measurements that have the rig to themselves."""

import _thread
import contextlib
import sys
from collections.abc import Callable, Iterator

import numpy as np

from opmctl.aliases import Array
from opmctl.daemon.monitor import Monitor
from opmctl.errors import OpmctlError
from opmctl.fields.coil_model import CoilModel
from opmctl.loop.loop import Loop
from opmctl.messages.poses import Pose
from opmctl.messages.states import RESTING, State
from opmctl.messages.status import AlarmName, Prompt
from opmctl.nulling.estimate.dynamics import Dynamics
from opmctl.rig.coils import coil_model

# Is given the status's prompt, and returns the readings that the operator gives.
Operator = Callable[[Prompt], dict[str, float]]


class Session:
    def __init__(self, loop: Loop) -> None:
        self.loop, self.controller = loop, loop.controller
        self.monitor, self.poses = Monitor(loop), list[Pose]()
        self.period = loop.rig.block_size / loop.layout.sfreq

    @property
    def matrix(self) -> Array:
        if self.controller.calibration is None:
            raise OpmctlError(f"The rig {self.loop.rig.name} has no coils.")
        return self.controller.calibration.matrix

    @property
    def model(self) -> CoilModel:
        return coil_model(self.loop.rig, self.matrix)

    @property
    def dynamics(self) -> Dynamics:
        if not self.loop.rig.coils:
            raise OpmctlError(f"The rig {self.loop.rig.name} has no coils.")
        if self.controller.dynamics is None or self.monitor.nulling.residuals is None:
            raise OpmctlError(
                'The references do not follow the coils. Run "opmctl doctor --drive-coils".'
            )
        return self.controller.dynamics

    def run(self, seconds: float, may_lose: bool = False) -> Array:
        """(channels, n): at least one block."""
        blocks: list[Array] = []
        count = 0
        while count < max(round(seconds * self.loop.layout.sfreq), 1):
            tick = self.monitor.observe(self.loop.step())
            self.poses += tick.poses
            if tick.block:
                blocks.append(tick.block.data)
                count += tick.block.data.shape[1]
            elif may_lose:
                may_lose = False
            else:
                raise OpmctlError(self.monitor.alarms[AlarmName.DAQ])
        return np.hstack(blocks)


@contextlib.contextmanager
def nulled(loop: Loop, operator: Operator) -> Iterator[Session]:
    """Sensors only work in a nulled room. Afterwards the coils do as the rig's `on_stop` says."""
    session, controller = Session(loop), loop.controller
    if sys.platform == "win32":
        from opmctl.daemon.windows_close import stop_on_close

        stop_on_close(_thread.interrupt_main)  # as Ctrl-C, so that the coils are ramped down
    try:
        loop.start()
        controller.start("hold", recalibrate=True)
        while controller.state not in RESTING:
            session.run(0)
            if prompt := session.monitor.nulling.prompt:
                controller.confirm(operator(prompt))
                session.run(0, may_lose=True)  # nothing was read while the operator worked
        if controller.state == State.FAULT:
            raise OpmctlError(session.monitor.alarms[AlarmName.NULLING])
        yield session
    finally:
        for _ in loop.wind_down():
            pass


def phasors(data: Array, hertz: Array, sfreq: float) -> Array:
    """(rows, n) -> (rows, tones), complex. The window keeps drift and mains out of the tones."""
    window = np.hanning(data.shape[1] + 1)[:-1]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(data.shape[1]) / sfreq, hertz))
    return (data - data.mean(axis=1, keepdims=True)) * window @ waves * 2 / window.sum()
