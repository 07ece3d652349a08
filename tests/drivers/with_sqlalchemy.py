"""SQLAlchemy through pghold. tests/integration/drivers.rs runs this and plays the operator."""

import json
import sys

import sqlalchemy as sa
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session

engine = sa.create_engine(
    sa.make_url(sys.argv[1]).set(drivername="postgresql+psycopg"), pool_pre_ping=True
)
Base = automap_base()
Base.prepare(autoload_with=engine)
Note, Order, User = Base.classes.notes, Base.classes.orders, Base.classes.users

inspector = sa.inspect(engine)
assert inspector.get_view_names() == ["names"]
assert [index["name"] for index in inspector.get_indexes("orders")] == ["orders_by_user"]
assert inspector.get_table_comment("users") == {"text": "People who order"}

with Session(engine) as session:
    assert [order.total for order in session.get(User, 2).orders_collection] == [3]
    session.add_all(Note(id=n, body="added") for n in range(10))
    session.get(Note, 3, with_for_update=True).body = "changed"
    session.commit()
    assert session.scalars(sa.select(Note.id).filter_by(body="changed")).all() == [3]

    session.delete(session.get(Order, 7))
    try:
        session.commit()
    except sa.exc.DBAPIError as error:
        assert error.orig.sqlstate == "PH001", error
        token = json.loads(error.orig.diag.message_detail)["approval_id"]
    else:
        raise AssertionError("it was not held")
    session.rollback()

    # An ORM writes its own SQL, so the token goes in a setting.
    input(f"{token}\n")
    session.execute(sa.select(sa.func.set_config("pghold.token", token, True)))
    session.delete(session.get(Order, 7))
    session.commit()
