-- The newest successful run of each window. Without a window, of each state of the data.
CREATE OR REPLACE VIEW ope.estimate_history AS
SELECT
    r.job,
    e.policy,
    e.estimate,
    e.lower,
    e.upper,
    e.verdict,
    e.std_error,
    e.level,
    e."order",
    coalesce(w.messages, CAST('[]' AS VARCHAR[])) AS warnings,
    coalesce(r.window_end, r.started_at) AS as_of,
    r.window_start,
    r.window_end,
    r.gamma,
    r.transitions,
    r.data_fingerprint,
    r.started_at,
    r.run_id
FROM ope.runs AS r
JOIN ope.estimates AS e ON e.run_id = r.run_id
LEFT JOIN (
    SELECT run_id, policy, list(message ORDER BY rank) AS messages
    FROM ope.warnings
    GROUP BY run_id, policy
) AS w ON w.run_id = e.run_id AND w.policy = e.policy
WHERE r.status = 'succeeded' AND e.is_headline
QUALIFY row_number() OVER (
    PARTITION BY
        r.job,
        e.policy,
        r.window_start,
        r.window_end,
        CASE WHEN r.window_end IS NULL THEN r.data_fingerprint END
    ORDER BY r.started_at DESC, r.run_id DESC
) = 1;
