"""Identification: samples in, a model and its uncertainty out."""
