"""The ledger's tables, and the migrations between its versions. `docs/budgets.md` describes the format."""

from esel.core.budget import BILLION

LEDGER_VERSION = 5
APPLICATION_ID = int.from_bytes(b"esel")
PRESENT_NAMES = "names"  # the pins that give, for each source, what its answers' buyers have been renamed to

# A new ledger is made as version 1 and migrated, so that old and new ones cannot differ.
SCHEMA = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE writer (epoch INTEGER NOT NULL);
INSERT INTO writer VALUES (0);
CREATE TABLE sources (source TEXT PRIMARY KEY, description TEXT NOT NULL);
CREATE TABLE answers (
    id INTEGER PRIMARY KEY, source TEXT NOT NULL, input TEXT NOT NULL,
    candidate TEXT NOT NULL, task TEXT NOT NULL,
    text TEXT, reasoning TEXT, truncated INTEGER NOT NULL,
    input_tokens INTEGER NOT NULL, output_tokens INTEGER NOT NULL, score REAL, cost REAL,
    UNIQUE (source, input));
CREATE TABLE grades (key TEXT PRIMARY KEY, verdict TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE selections (
    id INTEGER PRIMARY KEY, job TEXT NOT NULL, grader TEXT NOT NULL, esel_version TEXT NOT NULL,
    baseline INTEGER NOT NULL, available INTEGER, spent INTEGER NOT NULL DEFAULT 0, result TEXT);
CREATE TABLE rounds (
    selection INTEGER NOT NULL, number INTEGER NOT NULL, room INTEGER, PRIMARY KEY (selection, number));
CREATE TABLE failures (
    selection INTEGER NOT NULL, source TEXT NOT NULL, input TEXT NOT NULL,
    fault TEXT NOT NULL, message TEXT NOT NULL, billed INTEGER NOT NULL, PRIMARY KEY (selection, source, input));
COMMIT;
"""
TO_VERSION_2 = f"""
BEGIN IMMEDIATE;
PRAGMA user_version = 2;
ALTER TABLE rounds ADD COLUMN rent INTEGER NOT NULL DEFAULT 0;
ALTER TABLE rounds ADD COLUMN rates TEXT NOT NULL DEFAULT '{{}}';
ALTER TABLE failures ADD COLUMN cost REAL;
CREATE TABLE usage (
    model TEXT PRIMARY KEY, calls INTEGER NOT NULL, input_tokens INTEGER NOT NULL, output_tokens INTEGER NOT NULL,
    money INTEGER, gpu_seconds REAL NOT NULL, loads INTEGER NOT NULL, restarts INTEGER NOT NULL);
INSERT INTO usage
SELECT CASE
        WHEN source LIKE 'solves:%' THEN 'solves'
        WHEN source = 'compare' THEN 'compare'
        WHEN candidate LIKE '["%' THEN 'the judge'
        ELSE substr(candidate, 1, instr(candidate, '/') - 1) END AS model,
    count(*), sum(input_tokens), sum(output_tokens), CAST(round(sum(cost) * {BILLION}) AS INTEGER), 0, 0, 0
FROM answers GROUP BY model;
COMMIT;
"""
TO_VERSION_3 = """
BEGIN IMMEDIATE;
PRAGMA user_version = 3;
ALTER TABLE selections ADD COLUMN decisions INTEGER NOT NULL DEFAULT 0;
ALTER TABLE selections ADD COLUMN least_for_check INTEGER NOT NULL DEFAULT 0;
UPDATE selections SET decisions = 1 WHERE esel_version = '0.2.0';
ALTER TABLE rounds ADD COLUMN batch TEXT;
ALTER TABLE rounds ADD COLUMN missing BLOB;
ALTER TABLE rounds ADD COLUMN models TEXT;
CREATE TABLE clock (started_at REAL, before INTEGER NOT NULL, total INTEGER NOT NULL);
INSERT INTO clock VALUES (NULL, 0, 0);
ALTER TABLE answers ADD COLUMN seconds REAL;
ALTER TABLE failures ADD COLUMN candidate TEXT;
ALTER TABLE failures ADD COLUMN task TEXT;
CREATE TABLE prompts (input TEXT PRIMARY KEY, text BLOB NOT NULL);
CREATE TABLE tasks (task TEXT PRIMARY KEY, task_group TEXT, held_out INTEGER NOT NULL, gold TEXT);
CREATE TABLE marks (
    answer INTEGER NOT NULL, task TEXT NOT NULL, outcome TEXT NOT NULL, score REAL, read TEXT, reason TEXT,
    PRIMARY KEY (answer, task)) WITHOUT ROWID;
CREATE TABLE choices (selection INTEGER PRIMARY KEY, record TEXT NOT NULL);
COMMIT;
"""
TO_VERSION_4 = """
BEGIN IMMEDIATE;
PRAGMA user_version = 4;
ALTER TABLE answers ADD COLUMN cache_write_tokens INTEGER NOT NULL DEFAULT 0;
ALTER TABLE answers ADD COLUMN served TEXT;
CREATE TABLE pins (kind TEXT NOT NULL, name TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (kind, name)) WITHOUT ROWID;
COMMIT;
"""
# An earlier answer keeps its tool calls or its refusal in its text, where graders read them in the same form.
TO_VERSION_5 = """
BEGIN IMMEDIATE;
PRAGMA user_version = 5;
ALTER TABLE answers ADD COLUMN tool_calls TEXT;
ALTER TABLE answers ADD COLUMN refusal TEXT;
ALTER TABLE answers ADD COLUMN logprob REAL;
ALTER TABLE answers ADD COLUMN signal REAL;
ALTER TABLE answers ADD COLUMN signal_cost REAL;
ALTER TABLE answers ADD COLUMN load INTEGER;
COMMIT;
"""
MIGRATIONS = (TO_VERSION_2, TO_VERSION_3, TO_VERSION_4, TO_VERSION_5)
