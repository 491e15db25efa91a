-- The warnings behind today's verdicts, worst first.
SELECT job, policy, w.severity, w.code, w.message
FROM ope.latest_estimates
JOIN ope.warnings AS w USING (run_id, policy)
ORDER BY job, policy, w.rank;
