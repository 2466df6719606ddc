-- Times are Unix microseconds unless a column says otherwise. Text compares by bytes.

CREATE TABLE records (
    key     TEXT PRIMARY KEY,
    value   TEXT NOT NULL,
    expires BIGINT,
    list    TEXT,
    sort    TEXT
);
CREATE INDEX records_by_list ON records (list, sort) WHERE list IS NOT NULL;
CREATE INDEX records_by_expiry ON records (expires) WHERE expires IS NOT NULL;

CREATE TABLE attempts (
    id       TEXT PRIMARY KEY,
    sort     TEXT NOT NULL,
    app      TEXT NOT NULL,
    resource TEXT NOT NULL,
    client   TEXT NOT NULL,
    outcome  TEXT NOT NULL,
    expires  BIGINT NOT NULL,
    body     TEXT NOT NULL
);
CREATE INDEX attempts_by_time ON attempts (sort);
CREATE INDEX attempts_by_resource ON attempts (resource, sort);
CREATE INDEX attempts_by_client ON attempts (client, sort);
CREATE INDEX attempts_by_expiry ON attempts (expires);

CREATE TABLE incidents (
    id        TEXT PRIMARY KEY,
    rule      TEXT NOT NULL,
    resource  TEXT NOT NULL,
    severity  TEXT NOT NULL,
    status    TEXT NOT NULL,
    withdrawn BOOLEAN NOT NULL,
    body      TEXT NOT NULL
);
CREATE INDEX incidents_by_rule ON incidents (rule, id);
CREATE INDEX incidents_by_resource ON incidents (resource, id);
CREATE INDEX incidents_by_status ON incidents (status, id);

CREATE TABLE counters (
    start BIGINT NOT NULL, -- Unix seconds
    name  TEXT NOT NULL,
    total BIGINT NOT NULL,
    PRIMARY KEY (start, name)
);
