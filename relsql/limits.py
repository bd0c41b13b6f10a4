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
LARGE_TABLE = 200_000  # rows; a fit takes care to scan a table this large only twice
MERGED_ROWS = 10_000_000  # of tables that a fit joins to evaluate a term exactly; or twice the largest table
COUNTED_ROWS = 200_000_000  # likewise for a count, which takes just one pass over them
SEARCHED_ROWS = 5_000_000_000  # of tables that are joined for a condition that few of those rows pass
ENUMERATED_ROWS = 10_000_000_000  # join rows that the engine may read for DISTINCT, a window and the like
SUBQUERY_JOIN_ROWS = 10_000_000_000_000  # likewise, in a subquery or view
REJECTED_DRAWS = 10_000_000  # of one batch, of which only those that pass a condition are used
PREDICT_ROWS = 1_000_000_000  # join rows that are enumerated without --force
