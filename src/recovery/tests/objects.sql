-- Every kind of object besides tables, each leaning on the others in awkward orders.
CREATE SCHEMA app;
COMMENT ON SCHEMA app IS 'schema';
GRANT USAGE ON SCHEMA app TO pg_monitor;
CREATE EXTENSION citext SCHEMA app;
CREATE TYPE app.mood AS ENUM ('sad', 'it''s fine');
ALTER TYPE app.mood ADD VALUE 'meh' BEFORE 'sad';
CREATE FUNCTION app.positive(n int) RETURNS bool IMMUTABLE LANGUAGE sql RETURN n > 0;
CREATE FUNCTION app.ample(n int) RETURNS bool IMMUTABLE LANGUAGE sql RETURN n > 0;
CREATE DOMAIN app.amount AS int DEFAULT 1 NOT NULL CONSTRAINT above CHECK (app.ample(VALUE));
CREATE DOMAIN app.level AS int CHECK (app.positive(VALUE));
CREATE TYPE app.pair AS (label text COLLATE "POSIX", amounts app.amount[]);
CREATE TYPE app.span AS RANGE (subtype = float8, subtype_diff = float8mi, multirange_type_name = app.spans);
CREATE SEQUENCE app.tickets START 10 INCREMENT 5;
CREATE TABLE app.people (
    id serial PRIMARY KEY, feeling app.mood DEFAULT 'sad', name app.citext UNIQUE, pair app.pair, span app.span,
    ticket int DEFAULT nextval('app.tickets') CHECK (app.positive(ticket))
);
INSERT INTO app.people (feeling, name, pair, span) VALUES ('it''s fine', 'Ann', '(a,"{1,2}")', '[1,2)'), ('sad', 'Bo', NULL, NULL);
ALTER DOMAIN app.amount ADD CONSTRAINT small CHECK (VALUE < 2) NOT VALID;
CREATE INDEX by_ticket ON app.people (ticket) WHERE app.positive(id);
CREATE VIEW app.named AS SELECT id, name FROM app.people GROUP BY id;
CREATE FUNCTION app.everyone() RETURNS SETOF app.named LANGUAGE sql BEGIN ATOMIC SELECT * FROM app.named; END;
CREATE TABLE app.copies (whole app.named, sure bool GENERATED ALWAYS AS (app.positive((whole).id)) STORED);
INSERT INTO app.copies SELECT e FROM app.everyone() e;
CREATE FUNCTION app.add(int, int) RETURNS int LANGUAGE plpgsql STRICT SET work_mem = '1MB' AS 'BEGIN RETURN $1 + $2; END';
CREATE AGGREGATE app.total(int) (sfunc = app.add, stype = int, initcond = '0', parallel = safe);
CREATE AGGREGATE app.tally(*) (sfunc = int8inc, stype = int8, initcond = '0');
CREATE PROCEDURE app.tidy(INOUT n int DEFAULT 1) LANGUAGE sql SECURITY DEFINER AS 'SELECT count(*)::int FROM app.people';
CREATE MATERIALIZED VIEW app.sums WITH (fillfactor = 50) AS SELECT app.total(id) FROM app.everyone();
CREATE UNIQUE INDEX ON app.sums (total);
CREATE MATERIALIZED VIEW app.doubled AS SELECT total * 2 AS twice FROM app.sums;
CREATE MATERIALIZED VIEW app.unfilled AS TABLE app.named WITH NO DATA;
CREATE FUNCTION app.pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';

CREATE TABLE visits (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, feeling app.mood, person int REFERENCES app.people, note text);
INSERT INTO visits (feeling, person, note) VALUES ('sad', 1, 'a'), (NULL, 2, 'b');
CREATE TABLE plain (n int DEFAULT app.add(1, 1) CHECK (app.positive(n)));
INSERT INTO plain VALUES (1), (1);
CREATE TRIGGER pass BEFORE INSERT ON plain FOR EACH ROW EXECUTE FUNCTION app.pass();
CREATE POLICY some_rows ON plain USING (app.positive(n));

REVOKE EXECUTE ON FUNCTION app.add FROM PUBLIC;
GRANT EXECUTE ON ROUTINE app.add, app.total, app.tidy TO pg_monitor WITH GRANT OPTION;
REVOKE USAGE ON TYPE app.mood FROM PUBLIC;
GRANT SELECT ON app.sums, visits TO pg_monitor;
ALTER DEFAULT PRIVILEGES IN SCHEMA app GRANT SELECT ON TABLES TO pg_monitor;
ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO pg_signal_backend;
COMMENT ON TYPE app.mood IS 'enum';
COMMENT ON COLUMN app.pair.label IS 'field';
COMMENT ON CONSTRAINT above ON DOMAIN app.amount IS 'domain constraint';
COMMENT ON AGGREGATE app.tally(*) IS 'aggregate';
COMMENT ON MATERIALIZED VIEW app.sums IS 'materialized view';
