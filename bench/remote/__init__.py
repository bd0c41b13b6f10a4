"""Benchmarks of the sources that are reached over a network."""
