"""The supervisor: the phases, and when a law comes or goes."""
