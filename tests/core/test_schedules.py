from datetime import UTC, datetime, timedelta

import pytest
from made_up import WINDOWED_JOB

from d2ope import InputError
from d2ope.core.schedules import Schedule, WindowTable
from d2ope.flows.serving import prefect_schedule
from d2ope.jobs.job import load_job


@pytest.mark.parametrize(
    "rhythm",
    [
        {"cron": "0 6 * * *"},
        {"cron": "15 */6 * * MON-FRI"},
        {"interval": "1d"},
        {"interval": "1w"},
        {"interval": "5h"},
    ],
)
def test_backfills_end_where_prefect_would_have_run_across_a_change_of_clocks(rhythm):
    from prefect.server.schemas.schedules import CronSchedule, IntervalSchedule

    schedule = Schedule(timezone="Europe/Paris", **rhythm)
    given = prefect_schedule(schedule)
    theirs = (
        CronSchedule(cron=given.cron, timezone=given.timezone)
        if given.cron
        else IntervalSchedule(
            interval=given.interval, anchor_date=given.anchor_date, timezone=given.timezone
        )
    )
    first, last = datetime(2026, 3, 20, tzinfo=UTC), datetime(2026, 4, 8, tzinfo=UTC)
    expected = [moment.timestamp() for moment in theirs._get_dates_generator(start=first, end=last)]
    assert len(expected) >= 3
    assert [moment.timestamp() for moment in schedule.times_between(first, last, 1000)] == expected


def test_a_scheduled_time_ends_its_own_window_and_so_does_any_time_until_the_next():
    schedule = Schedule(cron="0 6 * * *")
    six = datetime(2026, 1, 5, 6, tzinfo=UTC)
    for late in (
        timedelta(0),
        timedelta(microseconds=5),
        timedelta(hours=23, minutes=59, seconds=59.5),
    ):
        assert next(schedule.times_until(six + late)) == six


def test_prefects_own_datetimes_become_plain_ones():
    from prefect.types import DateTime

    end = WindowTable(time="t").ending(DateTime(2026, 1, 5, 6, tzinfo=UTC), Schedule()).end
    assert (type(end), end) == (datetime, datetime(2026, 1, 5, 6, tzinfo=UTC))


def test_daily_windows_meet_exactly_when_the_clocks_change():
    schedule, table = Schedule(timezone="Europe/Paris"), WindowTable(time="t", length="1d")
    window = table.ending(datetime(2026, 3, 29, 22, tzinfo=UTC), schedule)
    assert window.start == datetime(2026, 3, 28, 23, tzinfo=UTC)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('lag = "7d"', "shorter than `length`"),
        ("lag = 3", '"7d"'),
        ('lag = "1M"', '"7d"'),
        ("start = 2026", "a date"),
        ('[schedule]\ncron = "0 6 * *"', "minute, hour"),
        ('[schedule]\ncron = "0 0 30 2 *"', "minute, hour"),
        ('[schedule]\ncron = "0 6 * * *"\ninterval = "1h"', "not both"),
        ('[schedule]\ntimezone = "Europe/Pariss"', "'Europe/Paris'"),
        ('[alerts]\npolicies = ["candidat"]', "Did you mean 'candidate'"),
        ('[runner]\ndask = "yes"', "tcp://"),
    ],
)
def test_mistakes_are_named(tmp_path, more, words):
    (tmp_path / "job.toml").write_text(WINDOWED_JOB + more)
    with pytest.raises(InputError) as refusal:
        load_job(tmp_path / "job.toml")
    assert words in str(refusal.value)
