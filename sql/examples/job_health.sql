-- When each job last succeeded, and its newest error.
SELECT job,
       count(*) AS runs,
       count(*) FILTER (WHERE status <> 'succeeded') AS failures,
       max(started_at) FILTER (WHERE status = 'succeeded') AS last_success,
       arg_max(error, started_at) AS last_error
FROM ope.runs
GROUP BY job
ORDER BY job;
