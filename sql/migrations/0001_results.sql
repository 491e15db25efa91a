-- DuckDB cannot drop a constraint, nor alter a table that a foreign key points to. So these
-- tables have no CHECK and no foreign key, and later migrations stay free to change them.
-- They have no primary key either: DuckDB 1.0 cannot open a file with an index made by DuckDB 2.

CREATE TABLE ope.runs (
    run_id           VARCHAR NOT NULL,
    job              VARCHAR NOT NULL,
    status           VARCHAR NOT NULL,
    error            VARCHAR,
    window_start     TIMESTAMPTZ,
    window_end       TIMESTAMPTZ,
    gamma            DOUBLE NOT NULL,
    seed             BIGINT NOT NULL,
    settings         JSON NOT NULL,
    data_fingerprint VARCHAR,
    transitions      BIGINT,
    version          VARCHAR NOT NULL,
    prefect_run_id   VARCHAR,
    started_at       TIMESTAMPTZ NOT NULL,
    finished_at      TIMESTAMPTZ,
    load_seconds     DOUBLE,
    fit_seconds      DOUBLE
);

CREATE TABLE ope.estimates (
    run_id          VARCHAR NOT NULL,
    policy          VARCHAR NOT NULL,
    estimator       VARCHAR NOT NULL,
    "order"         INTEGER,
    is_headline     BOOLEAN NOT NULL,
    estimate        DOUBLE NOT NULL,
    std_error       DOUBLE,
    lower           DOUBLE,
    upper           DOUBLE,
    level           DOUBLE NOT NULL,
    verdict         VARCHAR,
    paper_std_error DOUBLE
);

CREATE TABLE ope.diagnostics (
    run_id VARCHAR NOT NULL,
    policy VARCHAR NOT NULL,
    name   VARCHAR NOT NULL,
    value  DOUBLE NOT NULL
);

CREATE TABLE ope.warnings (
    run_id   VARCHAR NOT NULL,
    policy   VARCHAR NOT NULL,
    rank     INTEGER NOT NULL,
    code     VARCHAR NOT NULL,
    severity VARCHAR NOT NULL,
    message  VARCHAR NOT NULL
);
