"""The benchmark: relsql beside the other ways to cluster a join. Run it with `python -m bench`."""
