"""The statements that relsql runs, as Jinja templates."""
