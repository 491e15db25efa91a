"""Addresses of other machines. One may hold a password, which is never shown or stored."""

from __future__ import annotations

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

HIDDEN = "***"
_SCHEME = re.compile(r"([A-Za-z][\w+]+)://")
# `Path` makes one slash of the two.
_AS_A_PATH = re.compile(r"^(s3|postgres(?:ql)?(?:\+\w+)?):/(?!/)")
# People leave @ and / unescaped in a password, so it runs up to the last @.
_IN_LOGIN = re.compile(r"(?s)(?<=://)(?P<user>[^:/]*):(?P<password>.*)@")
_IN_OPTIONS = re.compile(
    r"(?i)(?<=[?&])(?P<name>\w*(password|secret|token)\w*)=(?P<password>[^&]*)"
)
_SECRET_VARIABLES = (
    "PGPASSWORD",
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
)


class Url:
    """An address whose text has no password. Only `revealed` does."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return without_password(self._text)

    def __repr__(self) -> str:
        return repr(str(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Url) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    @property
    def scheme(self) -> str:
        """The scheme, without the driver that SQLAlchemy adds to it."""
        return self._text.partition("://")[0].partition("+")[0].lower()

    @property
    def revealed(self) -> str:
        """The address with its password, escaped so that no part is taken for the host."""
        place, options = _apart(self._text)
        escaped = _IN_LOGIN.sub(lambda m: f"{m['user']}:{_escaped(m['password'])}@", place)
        options = _IN_OPTIONS.sub(lambda m: f"{m['name']}={_escaped(m['password'])}", options)
        return f"{self.scheme}://{escaped.partition('://')[2]}{options}"

    @property
    def stripped(self) -> str:
        """An address that still works, once the password comes from the environment."""
        place, options = _apart(self._text)
        kept = [one for one in options[1:].split("&") if one and not _IN_OPTIONS.search(f"?{one}")]
        return _IN_LOGIN.sub(r"\g<user>@", place) + "?" * bool(kept) + "&".join(kept)

    def scrubbed(self, message: str) -> str:
        """A driver's words, without this address's secrets or the environment's."""
        place, options = _apart(self._text)
        found = [
            m["password"] for m in (*_IN_LOGIN.finditer(place), *_IN_OPTIONS.finditer(options))
        ]
        secrets = {*found, *map(unquote, found), *map(_escaped, found)}
        secrets |= {os.environ.get(name, "") for name in _SECRET_VARIABLES}
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            message = message.replace(secret, HIDDEN)
        return message


def place_of(given: str | os.PathLike[str]) -> Path | Url:
    text = _AS_A_PATH.sub(r"\1://", os.fspath(given))
    return Url(text) if _SCHEME.match(text) else Path(given)


def without_password(text: str) -> str:
    place, options = _apart(text)
    hidden = _IN_OPTIONS.sub(rf"\g<name>={HIDDEN}", options)
    return _IN_LOGIN.sub(rf"\g<user>:{HIDDEN}@", place) + hidden


def _apart(text: str) -> tuple[str, str]:
    """Up to the options, and from their question mark on. A password may hold one too."""
    if secret := _IN_OPTIONS.search(text):
        at = text.rfind("?", 0, secret.start())
    else:
        at = text.find("?", text.rfind("@") + 1)
    return (text, "") if at < 0 else (text[:at], text[at:])


def _escaped(password: str) -> str:
    return quote(unquote(password), safe="")
