{# The greatest value that each of several sums takes in any join row: the (max, +) semiring, once for each
   sum. Only the search for outliers uses it.

   `own` has the node's part of each sum, in order. A row also shows what each child's subtree can add at
   most, under the names in `parts` that the child's own parts have. #}
{% extends "message.sql" %}

{% block times %}
{% for part in own %}
{% set j = loop.index0 %}
    {% for child in children %}
    {{ child.alias }}.high{{ j }} AS {{ parts[child.node][j] }},
    {% endfor %}
    {{ ([part | of("r")] + children | column("high" ~ j)) | total }} AS high{{ j }}{{ "," if not loop.last }}
{% endfor %}
{%- endblock %}

{% block plus %}
{% for part in own %}
  max(high{{ loop.index0 }}) AS high{{ loop.index0 }}{{ "," if not loop.last }}
{% endfor %}
{%- endblock %}
