"""Write a query for a user who gave none."""
