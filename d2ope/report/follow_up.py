"""What a report on a shipped policy begins with."""

from __future__ import annotations

from collections.abc import Iterator

from d2ope.core.follow_up import FollowUp, Status

# The tone and the label of each status.
_CARDS: dict[Status, tuple[str, str]] = {
    "agrees": ("ok", "as forecast"),
    "differs": ("unreliable", "not as forecast"),
    "not_followed": ("unreliable", "not followed"),
    "cannot_tell": ("cannot_tell", "the forecast cannot be checked"),
    "too_early": ("cannot_tell", "too early to follow up"),
    "no_forecast": ("caution", "no forecast"),
    "not_made": ("caution", "no follow-up"),
}


def follow_up_question(found: FollowUp) -> str:
    return f"Has {found.policy} done as forecast?"


def follow_up_cards(found: FollowUp) -> Iterator[tuple[str, str, str]]:
    """The tone, the label and the text of each."""
    tone, label = _CARDS[found.status]
    is_doubted = {found.forecast_verdict, found.outcome_verdict} != {"ok"}
    yield "caution" if tone == "ok" and is_doubted else tone, label, found.message
    if found.so_far_message:
        label = "so far" + ", beside a refitted forecast" * (found.refitted_forecast is not None)
        yield "caution" if found.refitted_verdict != "ok" else "ok", label, found.so_far_message
