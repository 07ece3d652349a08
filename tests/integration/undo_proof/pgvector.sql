-- A help desk with search by meaning.
CREATE EXTENSION citext;
CREATE EXTENSION unaccent;
CREATE SCHEMA reports;

CREATE FUNCTION slug(title text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN regexp_replace(lower(unaccent(title)), '\W+', '-', 'g');
END $$;
CREATE TABLE topics (name citext PRIMARY KEY, open bool NOT NULL DEFAULT true);
CREATE FUNCTION is_topic(citext) RETURNS bool STABLE STRICT LANGUAGE sql AS 'SELECT EXISTS (SELECT FROM topics WHERE name = $1)';
CREATE DOMAIN email AS citext CHECK (VALUE ~ '^[a-z.]+@[a-z.]+$');

CREATE TABLE authors (mail email PRIMARY KEY, name text NOT NULL);
CREATE TABLE articles (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    mail email NOT NULL REFERENCES authors,
    topic citext CHECK (is_topic(topic)),
    title text NOT NULL,
    slug text GENERATED ALWAYS AS (slug(title)) STORED UNIQUE,
    embedding vector(3),
    revision int NOT NULL DEFAULT 1
);
CREATE INDEX articles_nearest ON articles USING hnsw (embedding vector_cosine_ops);
CREATE TABLE votes (article bigint REFERENCES articles ON DELETE CASCADE, mail citext, UNIQUE (article, mail));
CREATE TABLE reindexed (article bigint);

CREATE FUNCTION revise() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO reindexed VALUES (NEW.id);
    NEW.revision := OLD.revision + 1;
    RETURN NEW;
END $$;
CREATE TRIGGER revise BEFORE UPDATE ON articles FOR EACH ROW
    WHEN (OLD.embedding IS DISTINCT FROM NEW.embedding OR OLD.topic IS DISTINCT FROM NEW.topic)
    EXECUTE FUNCTION revise();
CREATE FUNCTION nearest(query vector) RETURNS SETOF articles STABLE LANGUAGE sql
BEGIN ATOMIC
    SELECT * FROM articles ORDER BY embedding <=> query, id LIMIT 2;
END;
ALTER TABLE articles ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON articles USING (mail IS NOT DISTINCT FROM current_setting('app.mail', true)::citext);

INSERT INTO topics VALUES ('Billing'), ('Login');
INSERT INTO authors VALUES ('Ann@example.org', 'Ann'), ('bob@example.org', 'Bob');
INSERT INTO articles (mail, topic, title, embedding) VALUES
    ('ANN@example.org', 'billing', 'Où est ma facture ?', '[1,0.1,0]'),
    ('Bob@Example.org', 'LOGIN', 'Passwort zurücksetzen', '[0,1,0.25]'),
    ('ann@example.org', 'Login', 'Two-factor codes', '[0,1,0.25]'),
    ('bob@example.org', NULL, 'Draft', NULL);
INSERT INTO votes VALUES (1, 'ann@EXAMPLE.org'), (1, 'bob@example.org'), (2, 'ann@example.org');

CREATE VIEW bylines AS SELECT slug, name FROM articles JOIN authors USING (mail);
CREATE VIEW twins AS SELECT a.id, b.id AS twin FROM articles a JOIN articles b USING (embedding) WHERE a.id < b.id;
CREATE VIEW suggestions AS SELECT slug FROM nearest('[1,0,0]');
CREATE VIEW reports.queues AS
    SELECT id, CASE topic WHEN 'BILLING' THEN 'finance' WHEN 'login' THEN 'security' END AS queue, nullif(topic, 'login')
    FROM articles;
CREATE VIEW reports.own_votes AS SELECT article FROM votes JOIN articles ON id = article
    WHERE votes.mail IS NOT DISTINCT FROM articles.mail;
CREATE MATERIALIZED VIEW reports.centres AS SELECT lower(topic) AS topic, avg(embedding), count(*) FROM articles GROUP BY 1;
GRANT SELECT ON bylines TO PUBLIC;
