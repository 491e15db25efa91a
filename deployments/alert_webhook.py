"""Create a Prefect automation that posts each d2ope alert to a webhook, as JSON.

    python deployments/alert_webhook.py URL

It goes to the server that PREFECT_API_URL names. Running it again replaces it.
"""

import sys

from prefect.automations import Automation
from prefect.blocks.webhook import Webhook
from prefect.events.actions import CallWebhook
from prefect.events.schemas.automations import EventTrigger

NAME = "d2ope-alerts"


def create(url: str) -> None:
    webhook = Webhook(url=url, method="POST", headers={"Content-Type": "application/json"})
    automation = Automation(
        name=NAME,
        trigger=EventTrigger(expect={"d2ope.alert.*"}),
        actions=[
            CallWebhook(
                block_document_id=webhook.save(NAME, overwrite=True),
                payload="{{ event.payload | tojson }}",
            )
        ],
    )
    try:
        automation.id = Automation.read(name=NAME).id
    except ValueError:
        automation.create()
    else:
        automation.update()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    create(sys.argv[1])
