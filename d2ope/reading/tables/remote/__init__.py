"""Logs on other machines: object stores and PostgreSQL."""
