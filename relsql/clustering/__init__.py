"""The k-means algorithm, in numpy. It reads the join only through `population.Population`, never by SQL."""
