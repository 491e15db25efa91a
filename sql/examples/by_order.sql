-- Today's estimate at each order, and from each other estimator. "order" needs its quotes.
SELECT job, policy, e.estimator, e."order", e.estimate, e.std_error
FROM ope.latest_estimates
JOIN ope.estimates AS e USING (run_id, policy)
ORDER BY job, policy, e.estimator, e."order";
