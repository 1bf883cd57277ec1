"""Design: a model and a law in, a better law and its margins out."""
