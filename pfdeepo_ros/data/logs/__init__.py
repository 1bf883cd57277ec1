"""Logs: tables and bags in, true transitions out. `read_log` is the one way in."""
