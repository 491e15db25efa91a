"""What actions are called."""

from typing import TypeAlias

Label: TypeAlias = bool | int | float | str

# The policy that made the log, and its one action: whatever was done.
LOGGED = "logged"
