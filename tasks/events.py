"""Alerts as Prefect events."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any
from uuid import NAMESPACE_OID, UUID, uuid5

import httpx
from prefect.client.orchestration import get_client
from prefect.events import Event, emit_event
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Crashed

from d2ope.alerts import Alert
from d2ope.jobs.attempt import Attempt
from d2ope.tasks.job import slug
from d2ope.warehouse.journal import Failure, Journal
from d2ope.warehouse.runs import Run

SEND_SECONDS = 10


def announce(attempt: Attempt) -> None:
    """A backfill's alerts are old news, and are only stored, unless it has failed."""
    run = attempt.run
    for alert in run.alerts if attempt.is_latest else ():
        if alert.kind != "failed":
            emit_event(**_event(run, alert))
    announce_failures(Journal(attempt.job.warehouse))


def announce_failures(kept: Journal | Failure, known_to_prefect: str | None = None) -> None:
    """A journal keeps each failure until the server has taken it.

    `known_to_prefect` is a flow run whose state is to be left alone. By default it is the present
    one, which may be the retry of a run that was killed.
    """

    def send(failure: Failure) -> bool:
        is_known = failure.prefect_run_id in (None, known_to_prefect or flow_run.id)
        try:
            _send(failure, mark_crashed=failure.was_killed and not is_known)
        except httpx.HTTPError:
            return False
        return True

    if isinstance(kept, Journal):
        kept.announce_failures(send)
    else:
        send(kept)


def _send(failure: Failure, *, mark_crashed: bool) -> None:
    """`emit_event` only queues, and would not say whether the server has the event."""
    flow_id = failure.prefect_run_id
    of_flow = {
        "prefect.resource.id": f"prefect.flow-run.{flow_id}",
        "prefect.resource.role": "flow-run",
    }
    event = Event.model_validate(
        {
            **_event(failure, failure.alert),
            # The server's automations pass over an id that they have just seen.
            "id": uuid5(NAMESPACE_OID, failure.run_id),
            "occurred": datetime.now(UTC),
            "related": [of_flow] if flow_id else [],
        }
    )
    # Settings of its own give a new client, which does not wait for a server that has gone.
    with get_client({"timeout": SEND_SECONDS}, sync_client=True) as client:
        client.request("POST", "/events", json=[event.model_dump(mode="json")])
        if mark_crashed:
            # Prefect would show it as running for ever.
            with suppress(ObjectNotFound, httpx.HTTPError):
                message = failure.alert.message
                client.set_flow_run_state(UUID(flow_id), Crashed(message=message), force=True)


def _event(run: Run | Failure, alert: Alert) -> dict[str, Any]:
    return {
        "event": f"d2ope.alert.{alert.kind}",
        "resource": {
            "prefect.resource.id": f"d2ope.job.{slug(run.job)}",
            "prefect.resource.name": run.job,
        },
        "payload": {
            "job": run.job,
            "run_id": run.run_id,
            "window_end": run.window_end.isoformat() if run.window_end else None,
            **asdict(alert),
        },
    }
