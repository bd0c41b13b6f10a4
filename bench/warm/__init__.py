"""The warm suite: relsql and its peers timed in one process whose imports are done, as in a notebook."""
