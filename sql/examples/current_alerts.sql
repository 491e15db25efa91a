-- The alerts of the runs behind today's figures.
SELECT r.job, a.policy, a.kind, a.message
FROM ope.alerts AS a
JOIN ope.runs AS r USING (run_id)
WHERE run_id IN (SELECT run_id FROM ope.latest_estimates)
ORDER BY r.job, a.policy, a.kind;
