-- The ranking of each job's latest run, in the reward. The baseline has no lift.
CREATE OR REPLACE VIEW ope.latest_choices AS
SELECT
    r.job,
    c.policy,
    c.rank,
    c.recommended,
    c.contender,
    l.estimate AS lift,
    l.lower,
    l.upper,
    l.decision,
    coalesce(r.window_end, r.started_at) AS as_of,
    c.run_id
FROM ope.choices AS c
JOIN ope.runs AS r ON r.run_id = c.run_id
JOIN ope.run_order AS o ON o.run_id = c.run_id
LEFT JOIN ope.comparisons AS l ON l.run_id = c.run_id AND l.policy = c.policy
WHERE o.recency = 1 AND c.outcome IS NULL;
