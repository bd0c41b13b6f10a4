"""Choose a query's join tree from its data."""
