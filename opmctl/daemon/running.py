"""Running a daemon as a process's main job."""

import asyncio
import gc
import signal
import sys

from threadpoolctl import threadpool_limits

from opmctl.daemon.server import Daemon

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # each system has only some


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
    sys.setswitchinterval(0.0005)
    # A full collection walks everything that was imported, and takes several blocks.
    gc.collect()
    gc.freeze()
    # The matrices are small: BLAS threads would only spin on the cores that the loop needs.
    with threadpool_limits(1):
        run_here(daemon)
