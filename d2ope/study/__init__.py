"""Simulators with known values, and the coverage studies that run on them."""
