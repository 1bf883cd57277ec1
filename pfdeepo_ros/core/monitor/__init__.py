"""The monitor: measured signals in, a verdict out."""
