{# The sum of whole numbers in 128-bit integers, for when its magnitude in doubles has passed 2^53.

   `prior` is that first pass, sum.sql. As in exact_count.sql, keys that would overflow are left out. #}
{% extends "semirings/exact_count.sql" %}
{% from "macros.sql" import sum_over_partners %}

{% block times %}
{% set mine = own | map("of", "r") | list | balanced("+", "CAST(0 AS HUGEINT)") %}
{{ super() }},
    {{ sum_over_partners([mine] + children | column("total"), ["1"] + children | column("n")) }} AS total
{%- endblock %}

{% block where %}
  WHERE greatest(prior.n, prior.magnitude) <= {{ limit | number }}
{% endblock %}

{% block plus %}
{{ super() }},
  sum(total) AS total
{%- endblock %}
