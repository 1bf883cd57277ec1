"""Simulated rigs with the flaws of ordinary hardware, and a score for a controller on them."""
