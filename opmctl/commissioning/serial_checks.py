"""What the sensors say on their serial ports."""

import contextlib
from collections.abc import Callable, Iterator

from opmctl.commissioning.findings import Finding
from opmctl.common.errors import OpmctlError
from opmctl.devices.quspin import lines
from opmctl.devices.quspin.ports import open_port
from opmctl.rig.schema import Rig

_LISTEN_S = 1.0


def check_serial(rig: Rig, sleep: Callable[[float], None]) -> Iterator[Finding]:
    if manual := [sensor.name for sensor in rig.sensors if not sensor.serial_port]:
        message = (
            f"{len(manual)} sensors have no serial_port, so you will be asked to zero them by hand."
        )
        yield Finding("serial", "warn", message)
    with contextlib.ExitStack() as stack:
        ports = {}
        for sensor in rig.sensors:
            try:
                if sensor.serial_port:
                    ports[sensor.name] = stack.enter_context(open_port(sensor.serial_port))
                    ports[sensor.name].write(lines.STREAM_OFF)
            except (OpmctlError, OSError) as error:
                yield Finding("serial", "fail", f"Sensor {sensor.name} {error}")
        if not ports:
            return
        sleep(_LISTEN_S)
        heard = 0
        for name, port in ports.items():
            with contextlib.suppress(OSError):
                if any(
                    isinstance(x, lines.Indicator) for x in lines.Parser().feed(port.read(65536))
                ):
                    heard += 1
                    continue
            message = (
                f"Sensor {name} says nothing on {port.name}. Check its power, and the port's name."
            )
            yield Finding("serial", "fail", message)
        if heard:
            yield Finding("serial", "ok", f"{heard} sensors answer.")
