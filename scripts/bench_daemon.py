"""The daemon under load, its latency beside its floor and its peer, its scaling, and its start."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import bench_step
import numpy as np
import psutil
from bench_sources import PORT

from opmctl import Client

OPMCTL = [sys.executable, "-m", "opmctl"]
LATENCY_ROUNDS = 5


def start(*role: object) -> Any:
    command = [sys.executable, str(Path(__file__).with_name("bench_sources.py")), *map(str, role)]
    return psutil.Popen(command, stdout=subprocess.PIPE)


def figures(process: Any) -> Any:
    return json.loads(process.communicate()[0])


def under_load(seconds: int, rig: str, block_ms: int) -> None:
    daemon, subscribers = start("load", seconds, rig, block_ms), [start("subscribe") for _ in "ab"]
    megabytes, cpu = [], []
    while daemon.poll() is None:
        megabytes.append(daemon.memory_info().rss / 2**20)
        cpu.append(daemon.cpu_percent())
        time.sleep(1)
    found, missed = figures(daemon), [figures(each)["lost_samples"] for each in subscribers]
    megabytes, late = megabytes[-seconds:-2], found["loop"]["late_blocks"] * block_ms / seconds / 10
    print(
        f"{rig} in {block_ms} ms blocks: nodding, tracking, recording, two subscribers, {seconds} s"
    )
    print(
        f"  lost: {found['lost_samples']}; by the subscribers: {missed}; alarms: {found['alarms']}"
    )
    print(f"  late blocks: {late:.2f} %; worst lag: {found['loop']['worst_lag_ms']:.0f} ms")
    print(f"  processor, with the simulator: {np.median(cpu[-seconds:]):.0f} % of a core")
    print(f"  MB: {megabytes[3]:.0f} at first, {megabytes[-1]:.0f} at the end")


def load(seconds: int) -> None:
    under_load(seconds, "triaxial384", 5)
    under_load(seconds, "wearable13", 1)


def latency(seconds: int) -> None:
    """In turns, so that a bad minute on the machine falls on all. "bare" is a loop, then LSL."""
    rows: dict[str, list[list[float]]] = {"zeromq": [], "lsl": [], "bare": [], "opmctl": []}
    for transport in list(rows) * LATENCY_ROUNDS:
        sender, receiver = start("send", transport, seconds), start("receive", transport, seconds)
        got, sent = figures(receiver), figures(sender)
        rows[transport].append([*got["ms"], 100 * sent["cpu"], 100 * got["cpu"]])
    print("Arrival to a client    median ms  99th ms  sender %  receiver %")
    for transport, rounds in rows.items():
        row = np.median(rounds, axis=0)
        print("  {:20}{:10.3f}{:9.3f}{:10.1f}{:12.1f}".format(transport, *row))
    sender, subscriber = start("milestones", seconds), start("subscribe")
    print("On opmctl's way there, ms after arrival")
    for name, ms in figures(sender).items():
        print(f"  {name:34}{ms:6.2f}")
    figures(subscriber)


def scaling() -> None:
    print("Sensor channels at 6 kHz: tracking, recording, one subscriber, no simulator")
    for count in (17, 96, 384, 1152, 3840):
        daemon, subscriber = start("canned", count - 12, 6, 1), start("subscribe")
        cpu, lag = figures(daemon).values()
        subscriber.kill()
        subscriber.communicate()
        print(f"  {count:5}: {100 * cpu:5.1f} % of a core; at worst {lag:.0f} ms behind")


def starts() -> None:
    """The demo's daemon takes its first sample when its view has subscribed."""
    views = {"terminal, first ever": ["--headless"], "terminal": ["--headless"], "window": []}
    port = ["--port", str(PORT)]
    with tempfile.TemporaryDirectory() as cache:
        env = {"QT_QPA_PLATFORM": "offscreen", **os.environ, "OPMCTL_CACHE_DIR": cache}
        for name, flags in views.items():
            began, command = time.perf_counter(), [*OPMCTL, "demo", *flags, *port]
            with (
                subprocess.Popen(command, stdout=subprocess.DEVNULL, env=env),
                Client(PORT, timeout=30) as client,
            ):
                while not client.status()["samples"]:
                    time.sleep(0.02)
                print(f"demo to its first data, {name}: {time.perf_counter() - began:.2f} s")
                ask = partial(subprocess.check_output, [*OPMCTL, "status", *port])
                seconds = timeit.repeat(ask, number=1, repeat=5)
                client.stop()
            print(f"  status, meanwhile: {np.median(seconds):.2f} s")


def main() -> None:
    names = ["load", "profile", "latency", "scaling", "starts"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=120, help="under load")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    args = parser.parse_args()
    print(platform.system(), platform.machine(), f"{os.cpu_count()} cores", sys.version.split()[0])
    parts = partial(load, args.seconds), bench_step.main, partial(latency, 7), scaling, starts
    for name in args.only:
        psutil.cpu_times_percent()
        parts[names.index(name)]()
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
        print(f"  (a virtual machine's host took {stolen:.1f} % of the time)", flush=True)


if __name__ == "__main__":
    main()
