"""The report's averages: for each trigger, the evoked field and the band's power."""

from html import escape
from typing import Any

import numpy as np

from opmctl.analysis.report_html import picture, table
from opmctl.plotting import new_figure
from opmctl.signal.averages import EVOKED_BAND, LEAST_TRIALS, Result
from opmctl.signal.responses import MOST_CONDITIONS, Response
from opmctl.signal.topography import Topography
from opmctl.units import FEMTO


def headline_of(responses: dict[str, Response]) -> list[str]:
    found = [
        f"{name}, {what}. {result.words}"
        for name, response in responses.items()
        for what, result in _named(response)
        if result.stands_out
    ]
    if found or not responses:
        return found
    if all(response.evoked.kept < LEAST_TRIALS for response in responses.values()):
        return ["There are too few good trials to tell a response from noise."]
    return ["No response stands out from noise."]


def section_of(responses: dict[str, Response]) -> str:
    parts = [
        f"<h3>{escape(name)}</h3>"
        + table((), [(what.capitalize(), r.counts, r.words) for what, r in _named(response)])
        + (_figure(response) if response.evoked.kept >= LEAST_TRIALS else "")
        for name, response in responses.items()
    ]
    if len(responses) == MOST_CONDITIONS:
        parts.append(f"<p>Only the first {MOST_CONDITIONS} kinds of trigger are averaged.</p>")
    return "".join(parts) or "<p>There are no trials to average.</p>"


def _named(response: Response) -> list[tuple[str, Result]]:
    return [("evoked field", response.evoked), (f"{response.band} power", response.power)]


def _figure(response: Response) -> str:
    figure, topography = new_figure(9, 4.4), Topography(response.channels, response.good)
    rows = figure.subplots(2, 2, width_ratios=[2.4, 1])
    evoked = "Evoked, {}-{} Hz, fT".format(*EVOKED_BAND)
    _draw(rows[0], response, response.evoked, FEMTO, evoked, topography)
    _draw(rows[1], response, response.power, 1, f"{response.band.title()} power, %", topography)
    return picture(figure, "Averages")


def _draw(
    axes: Any,
    response: Response,
    result: Result,
    unit: float,
    label: str,
    topography: Topography,
) -> None:
    (course, head), values = axes, result.values / unit
    course.plot(result.times, values[response.good].T, color="0.65", linewidth=0.5)
    course.axvline(0, color="k", linewidth=0.6)
    course.set(xlabel="s from the trigger", ylabel=label, xlim=result.times[[0, -1]])
    head.set_axis_off()
    if result.stands_out:
        course.plot(result.times, values[result.channel], "C3", linewidth=1.6)
    if (
        result.stands_out
        and (image := topography.image(values[:, result.at], result is response.evoked)) is not None
    ):
        most = np.nanmax(np.abs(image))
        extent = [-topography.reach, topography.reach] * 2
        shown = head.imshow(image, "RdBu_r", vmin=-most, vmax=most, origin="lower", extent=extent)
        head.plot(*topography.outline.T, "k", linewidth=0.8)
        head.plot(*topography.places.T, "k.", markersize=2)
        head.set_title(f"At {result.times[result.at]:.2f} s", fontsize=10)
        head.figure.colorbar(shown, shrink=0.8)
