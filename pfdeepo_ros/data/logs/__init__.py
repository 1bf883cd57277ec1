"""Read tables and bags as transitions. `read_log` is the entry point."""
