{# A row that does not exceed the one before it. With none, the key is unique, and no hash table was needed. #}
SELECT 1 AS one
FROM (SELECT {{ key }} AS this, lag({{ key }}) OVER () AS before FROM {{ rows }}) AS pairs
WHERE this <= before OR this IS NULL
LIMIT 1
