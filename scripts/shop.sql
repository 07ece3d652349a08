-- The demo's database.
CREATE TABLE users (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  email text NOT NULL UNIQUE,
  plan text NOT NULL DEFAULT 'free' CHECK (plan IN ('free', 'pro'))
);
CREATE TABLE products (
  id serial PRIMARY KEY,
  name text NOT NULL,
  price numeric(8, 2) NOT NULL
);
CREATE TABLE orders (
  id serial PRIMARY KEY,
  product_id int NOT NULL REFERENCES products ON DELETE CASCADE,
  quantity int NOT NULL,
  placed_at timestamptz NOT NULL DEFAULT now()
);

INSERT INTO users (email, plan)
VALUES ('one@example.com', 'pro'), ('two@example.com', 'free'), ('three@example.com', 'free');
INSERT INTO products (name, price) VALUES ('kettle', 34.50), ('teapot', 19.00), ('mug', 7.25);
INSERT INTO orders (product_id, quantity) SELECT n % 3 + 1, n % 4 + 1 FROM generate_series(1, 60) n;
