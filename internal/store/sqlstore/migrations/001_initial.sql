-- Times are Unix microseconds unless a column says otherwise. COLLATE "C" makes
-- PostgreSQL compare by bytes; SQLite does so anyway, and is not given it.
--
-- No id is empty. An index "WHERE id <> ''" serves only the queries that say so,
-- which keeps the planner from preferring it to a narrower one.

-- review is when pruning next looks at a record: at or before its expiry. It is
-- left alone when the expiry moves on, so most writes change no index.
CREATE TABLE records (
    key     TEXT COLLATE "C" PRIMARY KEY,
    expires BIGINT,
    review  BIGINT,
    list    TEXT COLLATE "C",
    sort    TEXT COLLATE "C",
    body    TEXT NOT NULL
);
CREATE INDEX records_by_list ON records (list, sort) WHERE list IS NOT NULL;
CREATE INDEX records_by_review ON records (review) WHERE review IS NOT NULL;

-- Each index has the outcome ahead of the time. A search for any outcome merges
-- one for each, which costs less than four more indexes would.
--
-- An attempt that the gate has let go on is 'pending' until its outcome comes, a
-- moment later. Those few have one index, which is written only at its end.
CREATE TABLE attempts (
    id       TEXT COLLATE "C" PRIMARY KEY,
    sort     TEXT COLLATE "C" NOT NULL,
    app      TEXT COLLATE "C" NOT NULL,
    resource TEXT COLLATE "C" NOT NULL,
    client   TEXT COLLATE "C" NOT NULL,
    outcome  TEXT COLLATE "C" NOT NULL,
    expires  BIGINT NOT NULL,
    body     TEXT NOT NULL
);
CREATE INDEX attempts_by_outcome ON attempts (outcome, sort) WHERE outcome <> 'pending' AND id <> '';
CREATE INDEX attempts_by_app ON attempts (app, outcome, sort) WHERE outcome <> 'pending';
CREATE INDEX attempts_by_resource ON attempts (resource, outcome, sort) WHERE outcome <> 'pending';
CREATE INDEX attempts_by_client ON attempts (client, outcome, sort) WHERE outcome <> 'pending';
CREATE INDEX attempts_pending ON attempts (sort, app, resource, client) WHERE outcome = 'pending';
CREATE INDEX attempts_by_expiry ON attempts (expires);

-- The columns after the id let an index answer the lesser filters too.
CREATE TABLE incidents (
    id        TEXT COLLATE "C" PRIMARY KEY,
    rule      TEXT COLLATE "C" NOT NULL,
    resource  TEXT COLLATE "C" NOT NULL,
    severity  TEXT COLLATE "C" NOT NULL,
    status    TEXT COLLATE "C" NOT NULL,
    withdrawn BOOLEAN NOT NULL,
    body      TEXT NOT NULL
);
CREATE INDEX incidents_by_time ON incidents (withdrawn, id) WHERE id <> '';
CREATE INDEX incidents_by_resource ON incidents (resource, withdrawn, id);
CREATE INDEX incidents_by_rule ON incidents (rule, withdrawn, id, status, severity);
CREATE INDEX incidents_by_status ON incidents (status, withdrawn, id, severity);
CREATE INDEX incidents_by_severity ON incidents (severity, withdrawn, id);

-- A counter is the sum of its shards, which keep writers out of each other's way.
CREATE TABLE counters (
    start BIGINT NOT NULL, -- Unix seconds
    name  TEXT COLLATE "C" NOT NULL,
    shard INTEGER NOT NULL,
    total BIGINT NOT NULL,
    PRIMARY KEY (start, name, shard)
);
