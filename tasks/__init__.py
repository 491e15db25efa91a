"""Thin Prefect tasks around the library. Installed as `d2ope.tasks`."""
