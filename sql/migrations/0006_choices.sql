-- As in the last migration, `outcome` is NULL for the reward.

CREATE TABLE ope.choices (
    run_id      VARCHAR NOT NULL,
    outcome     VARCHAR,
    policy      VARCHAR NOT NULL,
    rank        INTEGER NOT NULL,
    recommended BOOLEAN NOT NULL,
    contender   BOOLEAN NOT NULL
);

CREATE TABLE ope.changes (
    run_id      VARCHAR NOT NULL,
    policy      VARCHAR NOT NULL,
    from_action VARCHAR NOT NULL,
    to_action   VARCHAR NOT NULL,
    share       DOUBLE NOT NULL
);

CREATE TABLE ope.parts (
    run_id    VARCHAR NOT NULL,
    outcome   VARCHAR,
    policy    VARCHAR NOT NULL,
    "group"   VARCHAR NOT NULL,
    share     DOUBLE NOT NULL,
    estimate  DOUBLE NOT NULL,
    std_error DOUBLE NOT NULL,
    lower     DOUBLE NOT NULL,
    upper     DOUBLE NOT NULL,
    verdict   VARCHAR NOT NULL,
    warning   VARCHAR
);

CREATE TABLE ope.pairs (
    run_id            VARCHAR NOT NULL,
    outcome           VARCHAR,
    policy            VARCHAR NOT NULL,
    baseline          VARCHAR NOT NULL,
    estimate          DOUBLE NOT NULL,
    std_error         DOUBLE NOT NULL,
    lower             DOUBLE NOT NULL,
    upper             DOUBLE NOT NULL,
    "order"           INTEGER NOT NULL,
    verdict           VARCHAR NOT NULL,
    warning           VARCHAR,
    confounding_scale DOUBLE
);
