import numpy as np
import pytest

from hardware_sim import truth
from hardware_sim.coils.biot_savart import segments_of, wire_field
from hardware_sim.coils.field_map import FieldMap, Winding
from hardware_sim.coils.walls import image_field
from hardware_sim.room import Room
from opmctl.devices.simulated_lab import load_scenario
from opmctl.errors import InputError
from tests.support.rooms import room, scenario

ROOM = (3, 2.4, 3)


def square(side, centre):
    corners = np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0], [1, 1, 0]])
    return corners * side / 2 + centre


@pytest.mark.parametrize(
    "loops, boundary_elements",  # in nT/mA, from bfieldtools 0.11.3
    [
        ([square(1, (0, 0, z)) for z in (0.75, -0.75)], (0, 0, 0.52242)),
        ([square(0.38, (0.4, 0.4, 0.75))], (0.016567, 0.016068, 0.019512)),
    ],
)
def test_the_walls_images_agree_with_boundary_elements(loops, boundary_elements):
    segments, centre = segments_of(loops), np.zeros((1, 3))
    field = (wire_field(segments, centre) + image_field(segments, centre, ROOM))[0] * 1e6
    assert field == pytest.approx(boundary_elements, rel=0.006, abs=1e-9)


@pytest.mark.slow
def test_the_map_has_the_walls_in_it():
    points, walled = (
        np.random.default_rng(0).uniform(-0.25, 0.25, (5, 3)),
        Winding("Bz", walls=ROOM),
    )
    exact = walled.field(points)
    assert np.abs(FieldMap([walled])(points)[..., 0] - exact).max() < 5e-4
    assert np.abs(Winding("Bz").field(points) - exact).max() > 2e-3


@pytest.mark.parametrize("name, kind", [("traffic", 0), ("traffic", 1), ("door", 0)])
def test_steps_have_their_sizes_times_and_gradients(name, kind):
    settings, steps = scenario(name).steps[kind], Room(scenario(name), 50, seed=2).steps[kind]
    spans = np.array(steps.spans(2000))
    levels = steps(spans.ravel()).T * 1e9
    changes = (levels[1::2] - levels[::2])[:: 2 if name == "door" else 1]
    sizes = np.linalg.norm(changes[:, :3], axis=1)
    for values, (low, high) in ((sizes, settings.size_nT), (np.diff(spans), settings.duration_s)):
        assert low <= values.min() < low + 0.2 * (high - low) < 0.9 * high < values.max() <= high
    assert np.linalg.norm(changes[:, 3:], axis=1) == pytest.approx(0.15 * sizes)
    assert levels[2::2] == pytest.approx(levels[1:-1:2])  # they stay
    if name == "door":
        assert 0.5 < np.linalg.norm(levels[3::4, :3], axis=1).max() <= 1


def test_the_noisy_room_has_its_lines_and_the_slow_field_leaves_them_out():
    noisy, times = Room(scenario("noisy"), 50, seed=2), np.arange(20_000) / 1000
    waves = np.fft.rfft(noisy.line_courses(times)[1:4] * np.hanning(len(times))) * 4e9 / len(times)
    sizes, hertz = np.linalg.norm(waves, axis=0), np.fft.rfftfreq(len(times), 0.001)
    assert hertz[sizes.argmax()] == pytest.approx(50, abs=0.051) and 0.08 < sizes.max() < 0.4
    assert 0.04 < sizes[hertz <= 20.1].max() < 0.15 and sizes[hertz > 99].max() > 0.02
    assert np.abs(np.diff(noisy.slow_courses(times)[1:4])).max() < 1e-12


@pytest.mark.parametrize(
    "coils, after_100_ms",
    [
        ({"low_pass_Hz": [1.0, 1.0]}, 1 - np.exp(-0.2 * np.pi)),
        ({"lagging_share": 0.2, "lag_s": [0.1, 0.1]}, 1 - 0.2 / np.e),
    ],
)
def test_the_field_lags_the_current(coils, after_100_ms):
    lab = room(scene=scenario(coils=coils)).lab
    lab.drive(np.ones(5))
    lab.sample(101)
    assert lab.coils.felt / lab.coils.currents == pytest.approx(after_100_ms, abs=0.005)


def test_samples_come_in_bursts():
    run = room(scene=scenario("slow-coils"))
    run.run(3)
    sizes = [tick.block.data.shape[1] for tick in run.ticks]
    assert 20 <= min(sizes) < 23 and 47 < max(sizes) <= 50


def test_slow_sensors_zero_at_their_top_speed_and_are_noisy_along_the_beam():
    lab = room(scene=scenario("slow-sensors")).lab
    lab.sensors.onboard.set_zeroing(range(17), True)
    lab.sample(1000)
    readings = np.array([lab.sensors.onboard.readings() for _ in range(200)]) * 1e9
    assert np.abs(readings.mean(axis=0)).max() == pytest.approx(3, rel=0.1)
    assert readings.std(axis=0).mean(axis=0) == pytest.approx([0.3, 0.02, 0.02], rel=0.05)


def test_an_unplugged_input_keeps_an_offset_and_the_converter_s_noise():
    lab = room().lab
    lab.inputs.unplugged = {3: 0.05}
    volts = lab.sample(2000)[3]
    assert (volts.mean(), volts.std()) == pytest.approx((0.05, 0.2e-3), rel=0.05)


def test_the_worst_field_is_that_at_the_head_wherever_it_is():
    nothing = dict.fromkeys(scenario().room.model_dump(), 0.0) | {"field_nT": [0.0] * 3}
    sway = {"translation_mm": [0.0, 0.0, 200.0], "frequency_Hz": 0.5}
    gradient = nothing | {"dbx_dz_nT_per_m": 10.0}
    lab = room(scene=scenario(room=gradient, drift={"rms_pT": 0.0}, head=sway)).lab
    field = truth.HeadField(lab)
    lab.sample(4000)
    assert field.worst_rms * 1e9 == pytest.approx(10 * np.sqrt(0.2**2 + 0.4 * 0.1**2), rel=0.01)


@pytest.mark.parametrize(
    "text, words",
    [
        ("[coils]\nstrength_ratio = [8, 0.2]", "strength_ratio.*lower end"),
        ("[[steps]]\nsize_nT = [1, 2]\nduration_s = [1, 9]\ninterval_s = 5", "longer than"),
    ],
)
def test_a_range_that_makes_no_sense_is_refused(tmp_path, text, words):
    (tmp_path / "room.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_scenario(tmp_path / "room.toml")
