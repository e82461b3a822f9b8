"""A field map as `fieldmap --json` gives it, with the correction that the daemon takes."""

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.fields.terms import term_fields
from opmctl.messages.channels import Layout
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.mapping.currents import correct, head_error, head_rms
from opmctl.nulling.mapping.samples import Mapped
from opmctl.rig.schema import Rig
from opmctl.units import MILLI, NANO, PICO

LEAST_EXPLAINED = 0.8  # of the signal, for a map to be applied

_PLANE = np.linspace(-0.15, 0.15, 31)


def summarise(
    mapped: Mapped,
    layout: Layout,
    rig: Rig | None,
    calibration: Calibration | None,
    run: str,
    sample: int,
) -> Json:
    """`run` is the daemon's, and `sample` is where the map begins in it."""
    found, step = mapped.field_map, 0.01 * np.eye(3)
    uniform = found.patterns(np.zeros(3))
    gradient = (found.patterns(step) - found.patterns(-step)).swapaxes(0, 1) / 0.02
    plane = found.centre + np.stack(np.meshgrid(_PLANE, [0], _PLANE, indexing="ij"), axis=-1)[:, 0]
    result: Json = {
        "field_nT": (uniform @ found.amounts / NANO).tolist(),
        "field_sd_nT": (found.spread(uniform) / NANO).tolist(),
        "gradient_nT_per_m": (gradient @ found.amounts / NANO).tolist(),
        "gradient_sd_nT_per_m": (found.spread(gradient) / NANO).tolist(),
        "head_rms_nT": head_rms(found) / NANO,
        "head_rms_sd_nT": head_error(found) / NANO,
        "misfit_pT": found.misfit / PICO,
        "explained": 1 - (found.misfit / max(found.signal, 1e-30)) ** 2,
        "plane_nT": {"half_width_m": _PLANE[-1], "now": _magnitudes(found.field(plane))},
        "correction": None,
    }
    if rig and rig.steered_by_references and calibration:
        plan = correct(found, rig, calibration, mapped.currents)
        result["plane_nT"]["corrected"] = _magnitudes(
            found.field(plane) + term_fields(plane) @ plan.terms
        )
        result |= {
            "corrected_head_rms_nT": plan.head_rms / NANO,
            "unreachable_rms_nT": plan.unreachable_rms / NANO,
            "limited": plan.limited,
            "correction": {
                "change_mA": dict(
                    zip(layout.names("coil"), (plan.change / MILLI).tolist(), strict=True)
                ),
                "references_nT": dict(
                    zip(layout.names("ref"), (mapped.references / NANO).tolist(), strict=True)
                ),
                "run": run,
                "sample": sample,
                "head_rms_nT": plan.head_rms / NANO,
                "head_rms_sd_nT": head_error(found) / NANO,
            },
        }
    return result


def _magnitudes(field: Array) -> list[list[float]]:
    return (np.linalg.norm(field, axis=-1) / NANO).round(4).tolist()
