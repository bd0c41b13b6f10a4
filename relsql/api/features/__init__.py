"""How the columns of a query become the points that are clustered."""
