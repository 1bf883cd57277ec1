"""A python-control system as the plant, and the learned gain beside `dlqr`'s."""

import control
import numpy as np

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.sim import Plant, simulate

spring = control.ss([[0, 1], [-4, -0.2]], [[0], [1]], np.eye(2), 0)
system = control.c2d(spring, 0.05)

plant = Plant.from_state_space(system, noise_std=1e-3, kick_probability=0.01, seed=0)
controller = Controller(Settings(n_states=2, n_inputs=1, r=0.1, excitation_std=1.0, seed=0))
run = simulate(controller, plant, steps=2000)

K, _, _ = control.dlqr(system, np.eye(2), 0.1)
print(f"pfdeepo, u = +Kx: K = {controller.gain.round(3)}")
print(f"dlqr,    u = -Kx: K = {K.round(3)}")
print(f"cost above the optimum: {run.final_gap:.4%}")
