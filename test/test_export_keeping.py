"""The controller's store of laws, and its health, which need no ros2_control."""

import shutil
import subprocess
from dataclasses import replace

import pytest

from pfdeepo_ros import Controller
from pfdeepo_ros.export import law_file
from pfdeepo_ros.export.interfaces import Interfaces
from pfdeepo_ros.export.package import package_files
from pfdeepo_ros.link.wiring import NodeSettings

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")

PROGRAM = """#include <cstdio>
#include "health.hpp"
#include "store.hpp"
using namespace pfdeepo_export_arm;

// Each word is a law to load. Prints the id in force at the start and after each.
void keep(char ** words) {
  Store store(*words);
  for (bool first = true; *words; ++words, first = false) {
    try {
      first ? store.restore() : store.load(*words);
    } catch (const std::exception & error) {
      std::fprintf(stderr, "%s\\n", error.what());
    }
    std::printf("%u\\n", store.law().id);
  }
}

// Each word is seconds,law,error,correction,moving,blocked. Prints the verdict after each.
void watch(char ** words) {
  Health health;
  for (; *words; ++words) {
    pfdeepo_sample s{};
    int seconds;
    std::sscanf(*words, "%d,%u,%f,%f,%u,%u", &seconds,
      &s.law, s.x, s.correction, &s.moving, &s.blocked);
    s.kept = s.law;
    for (int k = 0; k < 100 * seconds; ++k) health.add(s);
    const char * sound = health.knows() ? "ok" : "unknown";
    std::printf("%s %u\\n", health.drift() ? health.drift() : sound, health.blocks);
  }
}

int main(int, char ** words) { (*words[1] == 'k' ? keep : watch)(words + 2); }
"""
SETTINGS = NodeSettings(1, 1, rate=100, initial_p=8, learning=False)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder, interfaces = (
        tmp_path_factory.mktemp("arm"),
        Interfaces([("a", "position")], [("a", "effort")], ""),
    )
    for name, text in (
        package_files(Controller(SETTINGS), "arm", interfaces, 0) | {"a.cpp": PROGRAM}
    ).items():
        (folder / name).write_text(text)
    subprocess.run(["c++", "-std=c++17", "-Wall", "-Werror", "a.cpp"], cwd=folder, check=True)

    def run(*words):
        done = subprocess.run(
            [folder / "a.out", *words], capture_output=True, text=True, check=True
        )
        return done.stdout.splitlines(), done.stderr

    return run


def law(path, setpoint):
    path.write_bytes(file := law_file(Controller(replace(SETTINGS, setpoint=setpoint))))
    return str(int.from_bytes(file[-4:], "little"))


def test_a_law_survives_a_restart_and_one_word_goes_back(program, tmp_path):
    store, first, second = tmp_path / "new" / "arm.law", tmp_path / "1", tmp_path / "2"
    none, one, two = law(tmp_path / "0", 0), law(first, 1), law(second, 2)
    assert program("keep", store, first, second, second) == ([none, one, two, two], "")
    assert store.read_bytes() == second.read_bytes()
    assert program("keep", store, "previous", "none", "previous") == ([two, one, none, one], "")


def test_a_law_that_cannot_be_read_or_stored_changes_nothing(program, tmp_path):
    store, good, cut = tmp_path / "arm.law", tmp_path / "good", tmp_path / "cut"
    none, one = law(tmp_path / "0", 0), law(good, 1)
    cut.write_bytes(good.read_bytes()[:-1])
    ids, said = program("keep", store, "previous", good, cut, tmp_path, tmp_path / "absent")
    assert ids == [none, none, one, one, one, one]
    assert [said.count(cause) for cause in ("no previous", "cut short", "not a file")] == [1, 1, 2]
    assert program("keep", good / "below", good)[0] == [none, none]
    ids, said = program("keep", cut)
    assert (ids, "cut short" in said) == ([none], True)


def test_only_free_motion_counts_and_a_doubled_figure_is_a_drift(program):
    steps = {
        "60,1,0.5,9,0,0": "unknown 0",  # at rest
        "21,1,0.001,1,1,0": "ok 0",
        "60,1,0.5,9,1,1": "ok 1",  # blocked
        "60,1,0.0018,1,1,0": "ok 1",
        "60,1,0.0025,1,1,0": "tracking error 1",
        "99,1,0.001,3,1,0": "correction 1",
        "5,2,0.001,3,1,0": "unknown 1",  # another law
    }
    assert program("watch", *steps)[0] == list(steps.values())
