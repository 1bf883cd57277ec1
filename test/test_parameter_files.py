"""Whose parameters a file holds, and how much of a file is read."""

import re
from pathlib import Path

import numpy as np
import pytest

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data import parameters
from pfdeepo_ros.scenario import Scenario

BOMB = ["&a0 [1, 1, 1, 1, 1, 1, 1, 1, 1, 1]"]
BOMB += [f"&a{i + 1} [{', '.join([f'*a{i}'] * 10)}]" for i in range(10)]
HOSTILE = {
    "aliases": (f"[{', '.join(BOMB)}]", "250,000 values"),
    "brackets": ("[" * 20_000 + "]" * 20_000, "20 levels"),
    "braces": ("{a: " * 20_000 + "}" * 20_000, "20 levels"),
    "itself": ("&a [*a]", "20 levels"),
    "chain": (f"[&a0 [1], {', '.join(f'&a{i + 1} [*a{i}]' for i in range(99))}]", "20 levels"),
    "text": (f"[&a {'x' * 100_000}{', *a' * 100}]", "8,000,000 characters"),
}


def section(heading, body):
    return f"{heading}:\n  ros__parameters:\n    {body}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, namespace=None):
        (path := tmp_path / "mine.yaml").write_bytes(
            text.encode() if isinstance(text, str) else text
        )
        return Scenario.load("default", str(path), namespace)

    return load


def test_files_that_were_joined_are_read_to_the_end(load):
    first, second = section("/**", "{u_max: 1, gamma: 2}"), section("/**", "u_max: 3")
    s = load(f"---\n{first}---\n{second}").controller
    assert (s.u_max[0], s.gamma) == (3, 2)


def test_one_robot_never_gets_anothers_parameters(load):
    text = section("/robot10/**", "u_max: 1") + section("/robot1/**", "u_max: 50")
    assert load(text, "robot10").controller.u_max[0] == 1
    with pytest.raises(ValueError, match="several namespaces, /robot10 and /robot1"):
        load(text)
    one = load(section("/**", "delta: 3") + section("/a/b/pfdeepo", "gamma: 7")).controller
    assert (one.gamma, one.delta) == (7, 3)


def test_a_dump_from_another_namespace_is_named(load):
    text = section("/**", "use_sim_time: true") + section("/right/pfdeepo", "gamma: 1")
    with pytest.raises(ValueError, match=r"/right/pfdeepo lies in another namespace .* /left;"):
        load(text, "left")


@pytest.mark.parametrize(
    "name", ["robot_name", "update_rate", "frame_id", "z_max", "initial_pose", "k", "gains.hip.p"]
)
def test_a_strangers_name_is_ignored_under_a_wildcard_alone(load, name):
    assert name not in load(section("/**", f"{name}: 1")).values["pfdeepo"]
    with pytest.raises(ValueError, match=f"unknown parameter '{name}'"):
        load(section("/**/pfdeepo", f"{name}: 1"))


@pytest.mark.parametrize("name", ["umax", "u_mxa", "Q", "rtae", "state_timout", "use_simtime"])
def test_a_near_miss_is_refused_under_a_wildcard_too(load, name):
    with pytest.raises(ValueError, match=f"unknown parameter '{name}'"):
        load(section("/**", f"{name}: 1"))


def test_qos_overrides_are_handed_on_to_the_node(load):
    scenario = load(section("/**", "qos_overrides: {/state: {subscription: {depth: 5}}}"))
    assert scenario.for_ros("pfdeepo")["qos_overrides./state.subscription.depth"] == 5


@pytest.mark.parametrize("kind", HOSTILE)
def test_a_value_that_would_fill_the_machine_is_refused_by_name(load, kind, capsys):
    value, limit = HOSTILE[kind]
    with pytest.raises(ValueError, match=f"mine.yaml passes the limit of {limit}.* in q.* line 3"):
        load(section("/**", f"q: {value}"))
    assert main(["sim", "--set", f"q={value}"]) == 2
    assert len(error := capsys.readouterr().err) < 300
    assert " q " in error


def test_a_file_beyond_the_size_limit_is_refused(load):
    with pytest.raises(ValueError, match="more than 8,000,000 bytes"):
        load("#" * 8_000_001)


def test_the_largest_weight_and_modest_aliases_are_read(load, tmp_path):
    q = np.eye(200) + 1 / 3
    (path := tmp_path / "q.yaml").write_text(section("/**", f"q: {q.tolist()}"))
    for value in (parameters.read(path, ("pfdeepo",), "")["pfdeepo"]["q"], str(q.tolist())):
        np.testing.assert_array_equal(Settings(200, 1, q=value).q, q)
    text = "base: &b {gamma: &g 2, delta: 3}\n" + section("pfdeepo", "{<<: *b, delta: 4, r: *g}")
    s = load(text).controller
    assert (s.gamma, s.delta, s.r[0, 0]) == (2, 4, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_an_encoding_that_the_file_marks_is_read(load, encoding):
    text = section("/**", "checkpoint: réglage.npz").encode(encoding)
    assert load(text).controller.checkpoint == "réglage.npz"


@pytest.mark.parametrize(("encoding", "line"), [("cp1252", 3), ("utf-16-le", 1)])
def test_any_other_encoding_is_refused_with_its_line(load, encoding, line):
    with pytest.raises(ValueError, match=f"not UTF-8 text: line {line} .* save it as UTF-8"):
        load(section("/**", "gamma: 1 # réglage").encode(encoding).replace(b"\xe9\0", b"e\0"))


def test_the_manuals_ros2_control_wiring_loads(tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "ros2_control.md").read_text("utf-8")
    sizes = []
    for text in re.findall(r"```yaml\n(/\*\*/pfdeepo:.*?)```", page, flags=re.DOTALL):
        (path := tmp_path / "robot.yaml").write_text(text)
        s = Scenario.load(str(path)).controller
        sizes.append((s.n_states, s.n_inputs))
    assert sizes == [(2, 1), (2, 2)]


def test_a_word_in_capitals_gets_a_hint(tmp_path):
    (path := tmp_path / "p.yaml").write_text("/**:\n  ros__parameters:\n    setpoint: CURRENT\n")
    with pytest.raises(ValueError, match="did you mean 'current'"):
        Controller(Scenario.load("default", str(path)).controller)
