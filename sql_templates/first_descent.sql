{# A row whose key does not exceed the key of the row before it. If there is none, the table is sorted and
   its key is unique, which has then been shown without a hash table. #}
SELECT 1 AS one
FROM (SELECT {{ key }} AS this, lag({{ key }}) OVER () AS before FROM {{ rows }}) AS pairs
WHERE this <= before OR this IS NULL
LIMIT 1
