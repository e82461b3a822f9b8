"""The info that a daemon gives of its source."""

from importlib.metadata import version

from opmctl.fields.terms import TERMS, is_gradient
from opmctl.loop.playback import Playback
from opmctl.loop.source import Source
from opmctl.messages.info import ChannelInfo, CleaningInfo, CoilInfo, Info
from opmctl.rig.schema import Rig

_SOFTWARE = version("opmctl")


def info_of(source: Source, cleaning: CleaningInfo, run: str) -> Info:
    layout, rig = source.layout, source.rig
    return Info(
        name=layout.name,
        sfreq=layout.sfreq,
        mains_Hz=layout.likely_mains_hz,
        channels=[ChannelInfo.of(channel) for channel in layout.channels],
        coils=[_coil_info(coil.name, coil.term or "", rig) for coil in rig.coils] if rig else [],
        terms=tuple(_coil_info(term, term, rig) for term in TERMS if rig and rig.has_matrix_coils),
        volume_mm=rig.nulling.volume_mm if rig and rig.tracker else None,
        cleaning=cleaning,
        source=source.provenance,
        software=_SOFTWARE,
        run=run,
        trigger_codes=layout.trigger_codes,
        marks=source.marks() if isinstance(source, Playback) else (),
    )


def _coil_info(name: str, term: str, rig: Rig) -> CoilInfo:
    if is_gradient(term):
        return CoilInfo(name, term, tolerance_nT_per_m=rig.nulling.tolerance_nT_per_m)
    return CoilInfo(name, term, tolerance_nT=rig.nulling.tolerance_nT)
