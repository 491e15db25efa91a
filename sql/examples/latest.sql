-- Today's figure for each job and policy.
SELECT job, policy, estimate, lower, upper, verdict, as_of
FROM ope.latest_estimates
ORDER BY job, policy;
