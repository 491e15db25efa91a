-- Each policy over time, with its move since the row before.
SELECT job, policy, as_of, estimate, lower, upper, verdict,
       estimate - lag(estimate) OVER (PARTITION BY job, policy ORDER BY as_of) AS move
FROM ope.estimate_history
ORDER BY job, policy, as_of;
