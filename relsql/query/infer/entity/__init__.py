"""Write the query for `--entity`: one row for each row of a table, with what the other tables say of it."""
