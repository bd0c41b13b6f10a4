{# A plain SELECT, for statements too small to need a file of their own. #}
SELECT{{ " DISTINCT" if distinct }}{{ columns | select_list }}
FROM {{ source }}
{%- for join in joins %}

{{ join }}
{%- endfor %}
{%- if filters %}

WHERE {{ filters | join("\n  AND ") }}
{%- endif %}
{%- if group_by %}

GROUP BY {{ group_by | join(", ") }}
{%- endif %}
{%- if having %}

HAVING {{ having }}
{%- endif %}
