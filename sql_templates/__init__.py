"""The statements that relsql runs, as Jinja templates. Start with message.sql."""
