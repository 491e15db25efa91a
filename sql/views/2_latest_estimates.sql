-- The greatest window end, then the newest run, so that a backfill never displaces today's figure.
CREATE OR REPLACE VIEW ope.latest_estimates AS
SELECT *
FROM ope.estimate_history
QUALIFY row_number() OVER (
    PARTITION BY job, policy
    ORDER BY as_of DESC, started_at DESC, run_id DESC
) = 1;
