-- Each launch that has a forecast, as of the latest run that could set an outcome beside it.
CREATE OR REPLACE VIEW ope.forecast_record AS
SELECT
    r.job,
    f.policy,
    f.since,
    f.forecast,
    f.outcome,
    f.agreed,
    f.status,
    f.* EXCLUDE (run_id, policy, since, forecast, outcome, agreed, status, forecast_basis),
    coalesce(r.window_end, r.started_at) AS as_of,
    f.run_id
FROM ope.follow_ups AS f
JOIN ope.runs AS r ON r.run_id = f.run_id
JOIN ope.run_order AS o ON o.run_id = f.run_id
WHERE f.forecast IS NOT NULL
QUALIFY row_number() OVER (
    PARTITION BY r.job, f.policy, f.since ORDER BY f.outcome IS NULL, o.recency
) = 1;
