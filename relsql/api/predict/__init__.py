"""`KMeans.predict` on a join: the labelled rows, and the warnings about them."""
