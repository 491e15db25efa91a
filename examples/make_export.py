"""Writes offers.csv, the made-up export that docs/tutorial.md starts from.

With --shipped it goes on for six more months, in which only light users get the discount.
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd

COLUMNS = ["Customer", "Month", "Plan", "Hours", "Offer", "Revenue", "Status"]
MONTHS, LAUNCH = pd.date_range("2025-01-01", "2026-06-01", freq="MS"), pd.Timestamp("2026-01-01")


def months_of(customer: int) -> Iterator[tuple[object, ...]]:
    rng = np.random.default_rng([1, customer])
    plan, usage = rng.choice(["Basic", "Pro"]), rng.normal(20, 6)
    for month in MONTHS[customer % len(MONTHS) :]:
        hours = round(usage, 1)
        has_discount = rng.random() < 0.5 if month < LAUNCH else hours < 18
        revenue = (10 if plan == "Basic" else 16) * (0.8 if has_discount else 1)
        leaves = rng.random() < (0.04 if has_discount or usage > 18 else 0.25)
        offer, status = "discount" if has_discount else "none", "cancelled" if leaves else "paying"
        yield f"C{customer:04}", month, plan, hours, offer, round(revenue, 2), status
        usage = 20 + 0.7 * (usage - 20) + rng.normal(0, 4.3)
        if leaves:
            return


export = pd.DataFrame([row for one in range(1080) for row in months_of(one)], columns=COLUMNS)
if "--shipped" not in sys.argv:
    export = export[export.Month < LAUNCH]
export.sort_values("Month", kind="stable").to_csv("offers.csv", sep=";", decimal=",", index=False)
