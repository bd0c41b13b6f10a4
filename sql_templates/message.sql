{# The message that one node of the join tree sends to its parent. Every SumProd query is this statement,
   run once for each node, from the leaves up. At the root it gives the result.

   The inner SELECT joins each row of the node to its children's messages, and multiplies them: the block
   `times`. The outer one adds up the rows that share a key with the parent: the block `plus`. As they stand
   here, the blocks count: `n` is the number of join rows in the node's subtree, or their total weight.
   The files in semirings/ extend the blocks, to carry sums, moments or costs beside `n`.

   For `a JOIN b USING (k)`, with b below a, the two statements are in effect

     SELECT k, count(*) AS n FROM b GROUP BY k;            -- kept as m1
     SELECT sum(m1.n) AS n FROM a JOIN m1 ON m1.k = a.k;

   rows      the node's rows, with its keys, weights and values
   children  the children's messages; `joins` are the JOIN clauses that attach them
   factors   the row's weights, `row_weights`, and its children's `n`
   keys      the join variables shared with the parent, or at the root the user's groups
   grouped   false to get the inner rows as they are, which is what draws choose from #}
SELECT
{% if grouped %}
  {% for key in keys %}
  {{ key }},
  {% endfor %}
  {% block plus %}
  {{ "sum(n)" if factors else "CAST(count(*) AS DOUBLE)" }} AS n
  {%- endblock +%}
{% else %}
  *
{% endif %}
FROM (
  SELECT
    r.*,
    {{ cell }} AS cell,
    {% block times %}
    {{ factors | product }} AS n
    {%- endblock +%}
  FROM {% block rows %}{{ rows | nested | shift }}{% endblock %} AS r
  {% for join in joins %}
  {{ join }}
  {% endfor %}
  {% block where %}{% endblock %}
) AS w
{% if grouped and keys %}
GROUP BY {{ keys | join(", ") }}
{% elif grouped %}
HAVING count(*) > 0
{% endif %}
