"""The benchmark on Spark: beside MLlib, on a cluster that loses a worker, and its traffic."""
