"""An ordinary Alembic environment, which knows nothing of pghold."""

import os

import sqlalchemy as sa
from alembic import context

url = sa.make_url(os.environ["DATABASE_URL"]).set(drivername="postgresql+psycopg")
with sa.create_engine(url).connect() as connection:
    context.configure(connection=connection)
    with context.begin_transaction():
        context.run_migrations()
