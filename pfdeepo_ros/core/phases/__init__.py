"""The phases: what is sent, what is learned, and when a law comes or goes."""
