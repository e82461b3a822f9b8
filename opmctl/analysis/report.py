"""One HTML page, complete in itself, to read before the participant leaves."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from opmctl.aliases import Json
from opmctl.analysis.coregistration import Head, coregister
from opmctl.analysis.inspection import inspect
from opmctl.analysis.report_html import picture, table
from opmctl.analysis.report_responses import headline_of, section_of
from opmctl.analysis.survey import Survey, survey
from opmctl.analysis.trials import average_trials
from opmctl.analysis.verdict import Verdict, judge
from opmctl.messages.channels import Layout
from opmctl.messages.events import Alarm, Mark, Nulled
from opmctl.plotting import new_figure
from opmctl.recording.base import Progress, Recording
from opmctl.recording.readers.own import OwnRecording
from opmctl.signal.noise import GOOD_SENSOR
from opmctl.units import FEMTO, MILLI, PICO

_HEADLINES = {
    "good": "The scan is good",
    "check": "Check before they leave",
    "repeat": "Repeat the scan",
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 920px; margin: 24px auto; padding: 0 16px }
h1 { margin: 0 } h2 { margin: 28px 0 6px; border-bottom: 1px solid #ccc } img { width: 100% }
td, th { text-align: left; padding: 2px 24px 2px 0; vertical-align: top; overflow-wrap: anywhere }
header { padding: 14px 20px; border-radius: 6px; margin-bottom: 16px } header ul { margin: 6px 0 0 }
header p { margin: 6px 0 0 }
.good { background: #cdeedd } .check { background: #ffe9b0 } .repeat { background: #ffc9c9 }
"""


def make_report(recording: Recording, progress: Progress | None = None) -> tuple[str, Verdict]:
    facts, seen = inspect(recording), survey(recording, progress)
    verdict, head = judge(recording, facts, seen), coregister(recording.layout)
    verdict.doubts.extend(head.problems if head else ())
    responses = average_trials(recording)
    verdict.responses.extend(headline_of(responses))
    reasons = "".join(f"<li>{escape(text)}</li>" for text in verdict.serious + verdict.doubts)
    headline = f"<h1>{_HEADLINES[verdict.word]}</h1><ul>{reasons}</ul>"
    headline += "".join(f"<p>{escape(text)}</p>" for text in verdict.responses)
    page = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
        # Everything is escaped; this is for the day that something is not.
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{escape(recording.layout.name)}: scan report</title><style>{_STYLE}</style>",
        f'<header class="{verdict.word}">{headline}</header>',
        table((), _about(recording, facts)),
        f"<h2>Responses</h2>{section_of(responses)}",
        *(f"<h2>{title}</h2>{body}" for title, body in _sections(recording, facts, seen)),
        f"<h2>Head and sensors</h2>{_coregistration(recording.layout, head)}",
        "</html>\n",
    ]
    return "\n".join(page).encode(errors="replace").decode(), verdict


def _about(recording: Recording, facts: Json) -> Iterator[tuple[str, object]]:
    for key, value in (facts["label"] or {}).items():
        if value or key in ("participant", "task"):
            yield key.capitalize().replace("_", " "), "yes" if value is True else value
    if started := recording.layout.started:
        yield "Started", f"{started:%Y-%m-%d %H:%M:%S} UTC"
    if isinstance(recording, OwnRecording):
        yield (
            "Source",
            f"{recording.layout.name}: {recording.manifest.source.get('kind', 'not known')}",
        )
    yield "Length", "{duration_s:.1f} s at {sfreq:.7g} Hz".format(**facts)
    yield "Channels", "{meg} scalp, {ref} reference, {trigger} trigger".format(**facts["channels"])
    if facts["cleaning"]:
        yield "Cleaning", ", ".join(str(step.get("step")) for step in facts["cleaning"])


def _sections(recording: Recording, facts: Json, seen: Survey) -> Iterator[tuple[str, str]]:
    layout, sfreq = recording.layout, recording.layout.sfreq
    nulled = next((e.terms for e in reversed(recording.events) if isinstance(e, Nulled)), {})
    terms = [
        (f"{term}, nT{'/m' * ('/' in term)}", f"{before:+.2f}", f"{after:+.3f}")
        for term, (before, after) in nulled.items()
    ]
    yield (
        "Field",
        table(
            ("As the references saw it", "Before nulling", "After"),
            terms,
            "No nulling is on record.",
        )
        + _over_time(layout, seen, "ref" if layout.picks("ref") else "meg", "Change of field, pT"),
    )
    if coils := layout.picks("coil"):
        flows = seen.means[coils] / MILLI
        rows = [
            (
                layout.channels[row].name,
                f"{flow.mean():+.3f}",
                f"{np.abs(flow).max() * MILLI / (layout.channels[row].limit or np.inf):.0%}",
            )
            for row, flow in zip(coils, flows, strict=True)
        ]
        yield (
            "Coil currents",
            table(("Coil", "Mean, mA", "Peak, of its limit"), rows)
            + _over_time(layout, seen, "coil", "Change of current, µA"),
        )
    worst = sorted(seen.saturated.items(), key=lambda pair: -pair[1])
    yield (
        "Saturation",
        table(("Channel", "Samples out of range"), [(n, f"{s:.2%}") for n, s in worst]),
    )
    gaps = [
        (f"{gap['sample'] / sfreq:.3f}", f"{gap['n_samples'] / sfreq:.3f}") for gap in facts["gaps"]
    ]
    yield "Gaps", table(("At, s", "For, s"), gaps)
    yield "Noise", _spectra(layout, seen) if seen.hertz.size else "<p>Too short to tell.</p>"
    kinds = (("Marked bad", facts["bad"]), ("Flat", seen.flat), ("Noisy", seen.noisy))
    yield "Bad sensors", table((), [(kind, ", ".join(names)) for kind, names in kinds if names])
    yield (
        "Triggers",
        table(
            ("Line", "Pulses"), [(name, seen.triggers[name]) for name in layout.names("trigger")]
        ),
    )
    notes = [
        (f"{e.sample / sfreq:.1f}", e.kind, e.text if isinstance(e, Mark) else e.message)
        for e in recording.events
        if isinstance(e, Mark | Alarm)
    ]
    yield "Marks and alarms", table(("At, s", "Kind", "Text"), notes)


def _over_time(layout: Layout, seen: Survey, kind: Any, label: str) -> str:
    figure = new_figure(9, 2.6)
    axes, values = figure.subplots(), seen.means[layout.picks(kind)]
    changes = (values - np.median(values, axis=1, keepdims=True)) / (
        1e-6 if kind == "coil" else PICO
    )
    lines = axes.plot(seen.times, changes.T, linewidth=0.8) if len(changes) else []
    if 0 < len(lines) <= 12:
        key = figure.legend(lines, layout.names(kind), loc="outside right center", fontsize=8)
        for text in key.get_texts():
            text.set_parse_math(False)
    axes.set(xlabel="s", ylabel=label)
    return picture(figure, label)


def _spectra(layout: Layout, seen: Survey) -> str:
    figure = new_figure(9, 3.4)
    axes, density = figure.subplots(), np.maximum(seen.density / FEMTO, 0.1)
    scalp = np.isin(layout.picks("meg", "ref"), layout.picks("meg"))
    for rows, name, colour in ((~scalp, "References", "C0"), (scalp, "Scalp", "k")):
        if rows.any():
            low, middle, high = np.percentile(density[rows], [5, 50, 95], axis=0)
            axes.fill_between(seen.hertz, low, high, color=colour, alpha=0.15, linewidth=0)
            axes.loglog(
                seen.hertz, middle, colour, linewidth=1, label=f"{name}: median, and 5-95 %"
            )
    axes.axhline(GOOD_SENSOR / FEMTO, color="C2", linestyle="--", label="A good sensor")
    axes.set(xlabel="Hz", ylabel="fT/√Hz")
    axes.legend()
    return picture(figure, "Noise spectra")


def _coregistration(layout: Layout, head: Head | None) -> str:
    if head is None or head.fiducials is None:
        return "<p>There are no landmarks, so where the sensors are on the head is not known.</p>"
    sensors = np.reshape(list(head.sensors(layout).values()), (-1, 3)) / MILLI
    shape, marks = head.shape[:: len(head.shape) // 3000 + 1] / MILLI, head.fiducials / MILLI
    figure = new_figure(9, 3.3)
    views = ("From above", 0, 1), ("From behind", 0, 2), ("From the right", 1, 2)
    for axes, (title, across, up) in zip(figure.subplots(1, 3), views, strict=True):
        axes.plot(shape[:, across], shape[:, up], ".", color="0.7", markersize=2, label="Head")
        axes.plot(sensors[:, across], sensors[:, up], "C0s", markersize=3.5, label="Sensors")
        axes.plot(marks[:, across], marks[:, up], "C3o", markersize=5, label="Landmarks")
        for name, point in zip(("Nasion", "L", "R"), marks, strict=True):
            if across == 0 or name != "L":
                axes.annotate(
                    name, point[[across, up]], (0, -14), textcoords="offset points", ha="center"
                )
        axes.set(title=title, xlabel="mm", aspect=1, adjustable="datalim")
        axes.margins(0.15)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    notes = "".join(f"<p><b>{escape(problem)}</b></p>" for problem in head.problems)
    sources = f"<p>From {escape(', '.join(head.sources))}.</p>"
    return notes + sources + picture(figure, "Head and sensors")
