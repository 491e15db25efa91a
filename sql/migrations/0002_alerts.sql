CREATE TABLE ope.alerts (
    run_id    VARCHAR NOT NULL,
    policy    VARCHAR,
    kind      VARCHAR NOT NULL,
    value     DOUBLE,
    threshold DOUBLE,
    message   VARCHAR NOT NULL
);
