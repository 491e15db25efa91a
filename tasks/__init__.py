"""Thin Prefect tasks around the library. Installed as `d2ope.tasks`."""

import os

# Prefect reports usage as it is imported, and from its server, unless it is told not to.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
