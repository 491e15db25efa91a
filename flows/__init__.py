"""The Prefect flows. Installed as `d2ope.flows`."""

import d2ope.tasks  # noqa: F401 (turns usage reporting off before Prefect is imported)
