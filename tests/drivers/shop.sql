-- One of each kind of object that a client may ask the catalog about.
CREATE TYPE mood AS ENUM ('calm', 'cross');
CREATE TYPE size AS (width int, height int);
CREATE DOMAIN price AS numeric CHECK (VALUE >= 0);

CREATE TABLE users (id int PRIMARY KEY, name text NOT NULL, mood mood DEFAULT 'calm');
CREATE TABLE orders (id serial PRIMARY KEY, user_id int REFERENCES users, total price);
CREATE TABLE notes (id int PRIMARY KEY, body text);
CREATE TABLE events (day date, kind text) PARTITION BY RANGE (day);
CREATE TABLE old_events PARTITION OF events FOR VALUES FROM (MINVALUE) TO ('2020-01-01');
CREATE INDEX orders_by_user ON orders (user_id) WHERE total > 0;
CREATE STATISTICS order_statistics ON user_id, total FROM orders;
CREATE VIEW names AS SELECT name FROM users;
CREATE MATERIALIZED VIEW moods AS SELECT DISTINCT mood FROM users;
CREATE FUNCTION unchanged() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
CREATE TRIGGER on_event BEFORE INSERT ON events FOR EACH ROW EXECUTE FUNCTION unchanged();
CREATE POLICY everyone ON events USING (true);
CREATE PUBLICATION feed FOR TABLE users;
COMMENT ON TABLE users IS 'People who order';
GRANT SELECT ON names TO PUBLIC;

INSERT INTO users SELECT n, 'user ' || n FROM generate_series(1, 100) n;
INSERT INTO orders (user_id, total) SELECT n, n * 1.5 FROM generate_series(1, 100) n;
SELECT lo_from_bytea(4242, convert_to(repeat('large ', 10000), 'UTF8'));
