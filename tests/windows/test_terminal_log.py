import io
import logging
import queue
import subprocess
import sys

from opmctl.cli.terminal_log import TerminalLog
from tests.support.daemons import Gated


class Terminal(io.RawIOBase):
    """Refuses the first write, and then takes a few bytes at a time."""

    def __init__(self):
        self.lines, self._line, self._refused = queue.Queue(), b"", False
        self.write = Gated(self._write)

    def writable(self):
        return True

    def _write(self, data):
        if not self._refused:
            self._refused = True
            raise OSError("not now")
        self._line += data[:5]
        if self._line.endswith(b"\n"):
            self.lines.put(self._line.decode().strip())
            self._line = b""
        return len(data[:5])


def test_lines_wait_for_a_stalled_terminal_and_those_dropped_are_counted():
    terminal = Terminal()
    handler = TerminalLog(io.TextIOWrapper(terminal, "utf-8"))
    for number in range(1200):
        handler.handle(logging.makeLogRecord({"msg": "Zoë %d", "args": (number,)}))
    terminal.write.open.set()
    assert [terminal.lines.get(timeout=30) for _ in range(1001)] == [
        *(f"Zoë {number}" for number in range(1000)),
        "200 lines of the log could not be shown.",
    ]


def test_a_script_with_no_input_is_not_taken_for_a_person():
    code = "from opmctl.cli.output import at_keyboard; print(at_keyboard())"
    said = subprocess.check_output([sys.executable, "-c", code], stdin=subprocess.DEVNULL)
    assert said.strip() == b"False"
