"""Logs in CSV files. `data.table` reads the cells, and this tells samples from messages."""

from pfdeepo_ros.data.logs.csv.columns import read_csv

__all__ = ["read_csv"]
