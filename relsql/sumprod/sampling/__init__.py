"""Draw rows of the join at random, or list those of a small one, without computing it."""
