"""Running a daemon as a process's main job."""

import asyncio
import contextlib
import gc
import logging
import signal
import sys

from threadpoolctl import threadpool_limits

from opmctl.daemon.server import Daemon
from opmctl.rig.schema import Rig

log = logging.getLogger(__name__)

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # each system has only some
_LONGEST_RAMP_S = 3.5  # that is over, with the devices closed, 4 s after the terminal is closed


def run_here(daemon: Daemon) -> None:
    # zmq.asyncio cannot use the proactor loop that Windows has by default.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(daemon.run())


def run_until_stopped(daemon: Daemon) -> None:
    """Ctrl-C, however often it is pressed, lets the recording close and the coils ramp down."""
    for name in _STOP_SIGNALS:
        number = getattr(signal, name, None)
        # Under nohup, a closed terminal is meant to be ignored.
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, lambda *_: daemon.stop())
    # By default a busy thread may keep the interpreter for 5 ms, which is a whole block.
    # Windows cuts a wait to whole milliseconds, so with less the waiting thread would spin.
    sys.setswitchinterval(0.001 if sys.platform == "win32" else 0.0005)
    # A full collection walks everything that was imported, and takes several blocks.
    gc.collect()
    gc.freeze()
    # The matrices are small: BLAS threads would only spin on the cores that the loop needs.
    with threadpool_limits(1), contextlib.ExitStack() as stack:
        if sys.platform == "win32":
            from opmctl.daemon import windows_close, windows_scheduling

            windows_close.stop_on_close(daemon.stop)
            stack.enter_context(windows_scheduling.kept_awake())
            stack.enter_context(windows_scheduling.millisecond_timers())
            if not daemon.source.can_wait:  # a replay has no deadline, and may use a whole core
                windows_scheduling.raise_priority()
            if daemon.source.rig and (warning := slow_ramp_warning(daemon.source.rig)):
                log.warning("%s", warning)
        run_here(daemon)


def slow_ramp_warning(rig: Rig) -> str | None:
    """If the coils' slew limits may not let them reach zero in the time that Windows allows."""
    seconds, name = max(
        ((coil.limit_mA / coil.slew_mA_per_s, coil.name) for coil in rig.coils), default=(0, "")
    )
    if seconds <= _LONGEST_RAMP_S:
        return None
    return (
        f"The coil {name} can take {seconds:.1f} s to ramp down. Closing this terminal may not "
        'leave it that long, so end the daemon with Ctrl-C or "opmctl stop".'
    )
