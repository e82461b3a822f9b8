"""Where the time between a block's arrival and the coil write goes, at 384 channels."""

import time
from collections import defaultdict
from typing import Any

import numpy as np
from bench_sources import CannedDaq, Stopwatch, tracking_loop

from opmctl.nulling.control.gate import Gate
from opmctl.nulling.control.outputs import Splitter
from opmctl.nulling.control.pid import TermPids
from opmctl.nulling.estimate.references import References
from opmctl.rig.load import load_rig

BLOCKS = 2000
PARTS = {
    "checking the references": (References, "observe"),
    "eight simple-pid calls": (TermPids, "step"),
    "limits and slew": (Gate, "admit"),
    "coarse and fine outputs": (Splitter, "volts"),
}
spent: dict[str, list[float]] = defaultdict(list)


def timed(name: str, method: Any) -> Any:
    def call(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = method(*arguments)
        spent[name].append(time.perf_counter() - began)
        return result

    return call


def medians(paced: bool) -> dict[str, float]:
    spent.clear()
    rig = load_rig("triaxial384")
    watch: Any = Stopwatch(CannedDaq(rig, paced), BLOCKS)
    loop = tracking_loop(rig, watch)
    loop.start()
    for _ in range(BLOCKS):
        loop.step()
    parts = {name: float(np.median(spent[name])) for name in PARTS}
    total = float(np.median(watch.seconds))
    return {**parts, "scaling, allocation, the rest": total - sum(parts.values()), "all": total}


def main() -> None:
    for name, (owner, method) in PARTS.items():
        setattr(owner, method, timed(name, getattr(owner, method)))
    warm, cold = medians(paced=False), medians(paced=True)
    print("Arrival to write, µs             back to back  after each 5 ms wait")
    for name in warm:
        print(f"  {name:30}{1e6 * warm[name]:13.0f}{1e6 * cold[name]:22.0f}")


if __name__ == "__main__":
    main()
