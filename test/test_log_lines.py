"""What the node logs about a proven law and a changed setting."""

import json
import re

import numpy as np
import pytest
from helpers import cost, loop

from pfdeepo_ros.link.log_lines import change_line, law_line


def proven(name="default", **changes):
    """Run a scenario up to its first proven law."""
    controller, plant = loop(name, **changes)
    x = plant.measurement
    for _ in range(3000):
        u = controller.act(x)
        controller.learn(x, u, x := plant.step(u))
        if (status := controller.status).proven and status.law.learned:
            return controller, plant
    raise AssertionError("no law was proven")


@pytest.mark.parametrize("name", ["default", "laplacian"])
def test_the_logged_costs_are_those_on_the_true_plant(name):
    controller, plant = proven(name)
    s = controller.settings
    new, ratio, old, gain = re.fullmatch(
        r"proven law: .* cost (\S+) per step, (\S+) times the initial law's (\S+); gain (.*)",
        law_line(controller.status),
    ).groups()
    truth = [
        cost(K, *plant.model, s.q, s.r) * np.mean(plant.settings.noise_std) ** 2
        for K in (controller.gain, s.initial_gain)
    ]
    assert [float(new), float(old)] == pytest.approx(truth, rel=0.3)
    assert float(ratio) == pytest.approx(truth[0] / truth[1], abs=0.03)
    np.testing.assert_allclose(json.loads(gain), controller.gain, rtol=5e-3)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("cartpole", r"the initial law(, which may be| is) unstable"),
        ("flawed_joint", r"0\.[12]\d times .*\]\], with a history of [1-9]"),
        ("paper", "^learned law, with safeguard off: "),
    ],
)
def test_the_line_claims_no_more_than_is_known(name, words):
    assert re.search(words, law_line(proven(name)[0].status))


@pytest.mark.parametrize(("gamma", "mode"), [(0.51, "hold"), (0.49, "dither")])
def test_the_answers_about_gamma_and_delta_come_true(gamma, mode):
    (controller, _), x = proven(), np.array([0.3, 0, 0.4, 0])
    controller.act(x)
    controller.update(gamma=gamma, delta=10)
    line = change_line(controller.status, ["delta", "gamma"])
    assert line.startswith(f"gamma is {gamma}: while the error norm (now 0.5) is at most that")
    width = float(re.search(r"; delta is 10: .* within 1 ± (\S+)$", line)[1])
    factors = np.array([controller.act(x)[0] / (controller.gain @ x)[0] for _ in range(50)])
    assert controller.mode == mode
    assert np.abs(factors - 1).max() == pytest.approx(width * (mode == "dither"), abs=0.02)


@pytest.mark.parametrize(
    ("settings", "change", "words"),
    [
        ({}, {"gamma": 0}, "never pause"),
        ({}, {"gamma": "auto"}, "gamma is auto: while the error is within the noise"),
        ({}, {"delta": 0.05}, "no dither to start"),
        ({"algorithm": "deepo"}, {"gamma": 1}, "probing noise regardless"),
        ({"learning": False}, {"delta": 1}, "when learning is resumed"),
        ({}, {"r": 2}, "^$"),
    ],
)
def test_the_answer_fits_the_other_settings(settings, change, words):
    controller, _ = loop(**settings)
    controller.update(**change)
    assert re.search(words, change_line(controller.status, change))
