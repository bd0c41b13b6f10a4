"""The sizes past which relsql refuses at once, rather than crawl or run out of memory."""

TABLES = 256  # in one query
FEATURES = 4_096  # coordinates of a point: each category counts as one
CATEGORIES = 1_000  # of one column
CLUSTERS = 4_096
NESTING = 100  # views, CTEs and subqueries inside one another
DRAWS = 20_000_000  # rows of one sample
CORESET_POINTS = 100_000  # in one coreset
TEST_POINTS = 100_000  # drawn from one ball
SKETCH_ENTRIES = 5_000_000  # of one histogram
PREDICT_ROWS = 1_000_000_000  # join rows that are enumerated without --force
