from alembic import context

options = context.config.attributes
with options["engine"].connect() as connection:
    context.configure(connection, target_metadata=options["metadata"], render_as_batch=True)
    with context.begin_transaction():
        context.run_migrations()
