"""The runtime: load model + integral + linear law + limits. It is all that `act` runs."""
