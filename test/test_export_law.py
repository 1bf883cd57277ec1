"""Law files, in a header that was compiled before anything was learned."""

import shutil
import struct
import zlib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_export_c import C99, SETPOINTS, commands, frozen, python_step, wave

from pfdeepo_ros import Controller
from pfdeepo_ros.export import CompiledLaw, c_header, law_file

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def untrained(kind):
    return Controller(frozen(kind)[0].settings)


@cache
def _loadable(kind):
    return CompiledLaw(c_header(untrained(kind), loadable=True), *C99)


def running(kind, controller):
    law = _loadable(kind)
    law.load(law_file(controller))
    law.init()
    return law


def resealed(file, offset, word):
    body = file[:offset] + word + file[offset + 4 : -4]
    return body + struct.pack("<I", zlib.crc32(body))


@pytest.mark.parametrize("kind", ["gain", "delay", "no integral", "load model"])
def test_a_loaded_law_closes_the_loop_as_python_does(kind):
    for setpoint in (SETPOINTS["steps"], wave):
        controller, joint = frozen(kind)
        found = commands(running(kind, controller).step, frozen(kind)[1], setpoint)
        assert_allclose(found, commands(python_step(controller), joint, setpoint), atol=2e-3)
    untuned = commands(running(kind, untrained(kind)).step, frozen(kind)[1], wave)
    assert np.abs(found - untuned).max() > 0.1


@pytest.mark.parametrize("when", [20, 80, 135])
@pytest.mark.parametrize("back", [False, True])
def test_a_change_of_law_makes_no_step_and_no_error_of_its_own(when, back):
    def run(old, new):
        law, joint, rows = running(kind, old), frozen(kind)[1], []
        for k in range(-400, 300):
            if k == when:
                law.load(law_file(new))
            rows.append([joint.x[0] - wave(k)[0], *(u := law.step(joint.x, wave(k)))])
            joint.step(u)
        return np.array(rows[400 + when :]).T

    kind = "load model"
    old, new = [untrained(kind), frozen(kind)[0]][:: -1 if back else 1]
    (error, u), (old_error, old_u), (new_error, _) = run(old, new), run(old, old), run(new, new)
    assert np.abs(error).max() < np.abs([old_error, new_error]).max() + 1e-3
    assert np.abs(error[-100:] - new_error[-100:]).max() < np.ptp(old_error - new_error) / 3
    assert abs(u[0] - old_u[0]) < 0.1  # the load is 1


def test_no_damage_and_no_cut_goes_unnoticed_and_the_old_law_stays():
    controller, joint = frozen("load model")
    law, file = running("load model", controller), law_file(untrained("load model"))
    for k in range(len(file)):
        with pytest.raises(ValueError, match="cut short"):
            law.load(file[:k])
        cause = "not a law" if k < 8 else "cut short|damaged" if 12 <= k < 16 else "damaged"
        with pytest.raises(ValueError, match=cause):
            law.load(file[:k] + bytes([file[k] ^ 1 << k % 8]) + file[k + 1 :])
    for cause, wrong in (
        ("damaged", file + b"\n"),
        ("another version", resealed(file, 8, struct.pack("<I", 2))),
        ("damaged", resealed(file, 40, struct.pack("<f", np.nan))),
        ("takes bytes, not str", "robot.law"),
    ):
        with pytest.raises(ValueError, match=cause):
            law.load(wrong)
    expected = commands(python_step(controller), frozen("load model")[1], wave)
    assert_allclose(commands(law.step, joint, wave), expected, atol=2e-3)


def test_an_index_beyond_the_states_is_refused():
    controller, _ = frozen("load model")
    load = controller.status.load._replace(velocities=np.array([2]))
    controller.restore(replace(controller.memory(), load=load))
    with pytest.raises(ValueError, match="damaged"):
        _loadable("load model").load(law_file(controller))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"joints": ["b"]}, "the joints, the states or the rate"),
        ({"rate": 200}, "the joints, the states or the rate"),
        ({"state_fields": ["/j:position[b]", "/j:velocity[b]"]}, "the joints, the states"),
        ({"u_max": 7}, "other limits"),
        ({"delay": 1}, "other limits"),
        ({"initial_p": [[9, 0]]}, "other limits"),
    ],
)
def test_a_law_for_another_robot_is_refused(change, cause):
    other = Controller(replace(untrained("load model").settings, **change))
    with pytest.raises(ValueError, match=cause):
        _loadable("load model").load(law_file(other))


def test_other_weights_need_no_new_header_but_a_fixed_one_takes_no_law():
    other = Controller(replace(untrained("load model").settings, q=[1, 1], r=3))
    _loadable("load model").load(file := law_file(other))
    with pytest.raises(ValueError, match="loadable=True"):
        CompiledLaw(c_header(other), "-O0").load(file)
