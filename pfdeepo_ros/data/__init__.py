"""Logs, checkpoints and parameter files."""
