-- A row for each customer and week, from raw tables of events. It runs in DuckDB and PostgreSQL.
--
--   customers (customer_id, signed_up_at, country)
--   offers (customer_id, sent_at, offer)
--   purchases (customer_id, bought_at, amount)
--   cancellations (customer_id, cancelled_at)
WITH export AS (
    -- The last moment up to which every table is complete.
    SELECT max(bought_at) AS ends_at FROM purchases
),
members AS (
    SELECT customer_id, signed_up_at, country, cancelled_at
    FROM customers
    LEFT JOIN (
        SELECT customer_id, min(cancelled_at) AS cancelled_at FROM cancellations GROUP BY customer_id
    ) AS first_cancellations USING (customer_id)
),
-- Every time that a decision was due, whether or not anything was sent.
weeks AS (
    SELECT customer_id, country, cancelled_at, decided_at,
           decided_at + INTERVAL '7 days' AS next_at,
           decided_at + INTERVAL '7 days' <= ends_at AS is_over
    FROM members
    CROSS JOIN export
    CROSS JOIN generate_series(signed_up_at, ends_at, INTERVAL '7 days') AS due (decided_at)
    WHERE cancelled_at IS NULL OR decided_at <= cancelled_at
),
-- Each table is summed before it is joined, so that no join can repeat a row.
sent AS (
    SELECT w.customer_id, w.decided_at, string_agg(DISTINCT o.offer, ' + ' ORDER BY o.offer) AS offer
    FROM weeks AS w
    JOIN offers AS o
      ON o.customer_id = w.customer_id AND o.sent_at >= w.decided_at AND o.sent_at < w.next_at
    GROUP BY w.customer_id, w.decided_at
),
bought AS (
    SELECT w.customer_id, w.decided_at,
           sum(p.amount) FILTER (WHERE p.bought_at < w.decided_at) AS before_it,
           sum(p.amount) FILTER (WHERE p.bought_at >= w.decided_at) AS after_it
    FROM weeks AS w
    JOIN purchases AS p
      ON p.customer_id = w.customer_id
     AND p.bought_at >= w.decided_at - INTERVAL '28 days' AND p.bought_at < w.next_at
    GROUP BY w.customer_id, w.decided_at
)
SELECT customer_id AS episode_id,
       decided_at AS step,
       country,
       coalesce(before_it, 0) AS recent_spend,
       -- A week that is not over serves only as the next state of the one before it.
       CASE WHEN is_over THEN coalesce(offer, 'none') END AS action,
       CASE WHEN is_over THEN coalesce(after_it, 0) END AS reward,
       is_over AND coalesce(cancelled_at < next_at, false) AS terminated
FROM weeks
LEFT JOIN sent USING (customer_id, decided_at)
LEFT JOIN bought USING (customer_id, decided_at)
WHERE is_over OR decided_at > (SELECT signed_up_at FROM members AS m WHERE m.customer_id = weeks.customer_id)
ORDER BY episode_id, step
