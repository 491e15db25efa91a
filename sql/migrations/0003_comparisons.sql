CREATE TABLE ope.comparisons (
    run_id         VARCHAR NOT NULL,
    policy         VARCHAR NOT NULL,
    baseline       VARCHAR NOT NULL,
    estimate       DOUBLE NOT NULL,
    std_error      DOUBLE NOT NULL,
    lower          DOUBLE NOT NULL,
    upper          DOUBLE NOT NULL,
    level          DOUBLE NOT NULL,
    "order"        INTEGER NOT NULL,
    relative       DOUBLE,
    relative_lower DOUBLE,
    relative_upper DOUBLE,
    margin         DOUBLE NOT NULL,
    decision       VARCHAR NOT NULL,
    verdict        VARCHAR NOT NULL,
    data_factor    DOUBLE,
    message        VARCHAR NOT NULL
);

CREATE TABLE ope.segment_comparisons AS
SELECT run_id, policy, CAST(NULL AS VARCHAR) AS segment, * EXCLUDE (run_id, policy)
FROM ope.comparisons;

CREATE TABLE ope.segments (
    run_id    VARCHAR NOT NULL,
    policy    VARCHAR NOT NULL,
    segment   VARCHAR NOT NULL,
    starts    BIGINT NOT NULL,
    estimate  DOUBLE NOT NULL,
    std_error DOUBLE NOT NULL,
    lower     DOUBLE NOT NULL,
    upper     DOUBLE NOT NULL,
    "order"   INTEGER NOT NULL,
    verdict   VARCHAR NOT NULL,
    findings  JSON NOT NULL
);
