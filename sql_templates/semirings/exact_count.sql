{# The count in 128-bit integers, for when the count in doubles has passed 2^53.

   `prior` is that first count. It says which keys would overflow. Those can have no partner above, or the
   whole count would be as large, so they are left out. #}
{% extends "message.sql" %}

{% block times %}
    {{ factors | balanced("*", "1") }} AS n
{%- endblock %}

{% block where %}
  WHERE prior.n <= {{ limit | number }}
{% endblock %}

{% block plus %}
  {{ "sum(n)" if factors else "CAST(count(*) AS HUGEINT)" }} AS n
{%- endblock %}
