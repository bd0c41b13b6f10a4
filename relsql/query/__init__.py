"""From a SELECT to tables, keys, filters and features; from those to a join tree."""
