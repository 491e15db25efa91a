-- The comparisons of each job's latest run, so that all its candidates meet the same baseline.
CREATE OR REPLACE VIEW ope.latest_comparisons AS
SELECT latest.job, c.*, latest.as_of
FROM ope.comparisons AS c
JOIN (
    SELECT job, run_id, as_of
    FROM ope.latest_estimates
    QUALIFY row_number() OVER (
        PARTITION BY job
        ORDER BY as_of DESC, started_at DESC, run_id DESC
    ) = 1
) AS latest ON latest.run_id = c.run_id;
