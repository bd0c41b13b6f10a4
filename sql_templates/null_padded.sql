{# The optional side of a LEFT JOIN: the rows that can be partners, and the NULL row for those with none. #}
{{ rows }}
UNION ALL
SELECT {{ padding | join(", ") }}
