"""Add reviews, and give each user an address."""

import sqlalchemy as sa
from alembic import op

revision = "reviews"
down_revision = None


def upgrade():
    reviews = op.create_table(
        "reviews",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("user_id", sa.Integer, sa.ForeignKey("users.id")),
        sa.Column("stars", sa.Integer),
    )
    op.create_index("reviews_by_user", "reviews", ["user_id"])
    op.bulk_insert(reviews, [{"user_id": 1, "stars": 5}, {"user_id": 2, "stars": 3}])
    op.alter_column("reviews", "stars", nullable=False)
    op.add_column("users", sa.Column("email", sa.Text))
    op.execute("UPDATE users SET email = id || '@example.com'")


def downgrade():
    op.drop_column("users", "email")
    op.drop_index("reviews_by_user")
    op.drop_table("reviews")
