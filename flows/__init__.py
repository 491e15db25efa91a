"""The Prefect flows. Installed as `d2ope.flows`."""
