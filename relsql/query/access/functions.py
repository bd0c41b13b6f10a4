"""DuckDB's functions, sorted by what they can do."""

import re


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


PURE = _names(
    """
    abs acos acosh add asin asinh atan atan2 atanh binom cbrt ceil ceiling cos cosh cot degrees divide even
    exp factorial fdiv floor fmod gamma gcd greatest greatest_common_divisor isfinite isinf isnan lcm least
    least_common_multiple lgamma ln log log10 log2 mod multiply nextafter pi pow power radians round
    round_even roundbankers sign signbit sin sinh sqrt subtract tan tanh trunc xor get_bit set_bit bitstring

    coalesce if ifnull nullif switch alias typeof pg_typeof can_cast_implicitly cast_to_type constant_or_null
    error hash create_sort_key equi_width_bins is_histogram_other_bin

    ascii bar base64 bin char_length character_length chr concat concat_ws contains damerau_levenshtein
    decode editdist3 encode ends_with format format_bytes formatreadabledecimalsize formatreadablesize
    from_base64 from_binary from_hex hamming hex icu_sort_key ilike_escape instr jaccard jaro_similarity
    jaro_winkler_similarity lcase left left_grapheme len length length_grapheme levenshtein like_escape lower
    lpad ltrim md5 md5_number md5_number_lower md5_number_upper mismatches nfc_normalize not_ilike_escape
    not_like_escape octet_length ord overlay parse_dirname parse_dirpath parse_filename parse_formatted_bytes
    parse_path position prefix printf repeat replace reverse right right_grapheme rpad rtrim sha1 sha256 split
    split_part starts_with str_split str_split_regex string_split string_split_regex string_to_array
    strip_accents strlen strpos substr substring substring_grapheme suffix translate trim ucase unbin unhex
    unicode upper url_decode url_encode uuid_extract_timestamp uuid_extract_version
    regexp_escape regexp_extract regexp_extract_all regexp_full_match regexp_matches regexp_replace
    regexp_split_to_array regexp_split_to_table to_base to_base64 to_binary to_hex

    century date date_add date_diff date_part date_sub date_trunc datediff datepart datesub datetrunc day
    dayname dayofmonth dayofweek dayofyear days_in_month decade epoch epoch_ms epoch_ns epoch_us era hour
    isodow isoyear julian last_day make_date make_time make_timestamp make_timestamp_ms make_timestamp_ns
    make_timestamptz microsecond millennium millisecond minute month monthname nanosecond normalized_interval
    quarter second strftime strptime time_bucket timezone timezone_hour timezone_minute try_strptime week
    weekday weekofyear year yearweek to_centuries to_days to_decades to_hours to_microseconds to_millennia
    to_milliseconds to_minutes to_months to_quarters to_seconds to_timestamp to_weeks to_years

    aggregate apply cardinality element_at filter flatten generate_series generate_subscripts grade_up map
    range reduce row unlist unnest unpivot_list enum_code enum_first enum_last enum_range enum_range_boundary
    map_concat map_contains map_contains_entry map_contains_value map_entries map_extract map_extract_value
    map_from_entries map_keys map_values struct_concat struct_contains struct_extract struct_extract_at
    struct_has struct_indexof struct_insert struct_keys struct_pack struct_position struct_update
    struct_values union_extract union_tag union_value variant_extract variant_typeof

    from_json from_json_strict row_to_json to_json json json_array json_array_length json_contains json_exists
    json_extract json_extract_path json_extract_path_text json_extract_string json_group_array
    json_group_object json_group_structure json_keys json_merge_patch json_object json_pretty json_quote
    json_serialize_sql json_structure json_transform json_transform_strict json_type json_valid json_value

    any_value approx_count_distinct approx_quantile approx_top_k arbitrary argmax argmin avg bitstring_agg
    bool_and bool_or corr count count_if count_star countif covar_pop covar_samp entropy favg first fsum
    geomean geometric_mean group_concat histogram histogram_exact kahan_sum kurtosis kurtosis_pop last list
    listagg mad max max_by mean median min min_by mode product quantile quantile_cont quantile_disc
    reservoir_quantile sem skewness stddev stddev_pop stddev_samp string_agg sum sumkahan var_pop var_samp
    variance wavg weighted_avg arg_max arg_max_null arg_max_nulls_last arg_min arg_min_null arg_min_nulls_last
    bit_and bit_count bit_length bit_or bit_position bit_xor regr_avgx regr_avgy regr_count regr_intercept
    regr_r2 regr_slope regr_sxx regr_sxy regr_syy

    cume_dist dense_rank fill first_value lag last_value lead nth_value ntile percent_rank rank rank_dense
    row_number
    """
)
"""Scalar, aggregate and window functions whose value depends on their arguments alone."""

# DuckDB has most of these as both list_NAME and array_NAME.
_OF_LISTS = """
    agg aggr aggregate any_value append apply approx_count_distinct avg bit_and bit_or bit_xor bool_and
    bool_or cat concat contains cosine_distance cosine_similarity count cross_product distance distinct
    dot_product element entropy extract filter first grade_up has has_all has_any histogram indexof
    inner_product intersect kurtosis kurtosis_pop last length mad max median min mode negative_dot_product
    negative_inner_product pack pop_back pop_front position prepend product push_back push_front reduce resize
    reverse reverse_sort select sem skewness slice sort stddev_pop stddev_samp string_agg sum to_json
    to_string to_string_comma_default transform unique value var_pop var_samp where zip
    """
PURE |= {f"{prefix}_{name}" for prefix in ("array", "list") for name in _OF_LISTS.split()}

OPERATORS = _names(
    "!__postfix !~~ !~~* % & && * ** + - ->> / // <-> << <=> <@ >> @ @> ^ ^@ | || ~ ~~ ~~* ~~~"
)
"""DuckDB's own operators, which its parser writes as calls. All are pure."""

VARYING = _names(
    """
    age ago current_date current_localtime current_localtimestamp get_current_time get_current_timestamp now
    today transaction_timestamp gen_random_uuid random uuid uuidv4 uuidv7
    """
)
"""Functions that read the clock or draw random values, and reveal nothing else."""

PURE_TABLES = _names("generate_series json_each json_tree range repeat repeat_row unnest")
"""Table functions whose rows depend on their arguments alone."""

READERS = _names(
    """
    parquet_scan read_csv read_csv_auto read_json read_json_auto read_json_objects read_json_objects_auto
    read_ndjson read_ndjson_auto read_ndjson_objects read_parquet
    """
)
"""Table functions that read the Parquet, CSV or JSON files named by their one positional argument."""

CHANGING = _names(
    """
    add_grammar_extension checkpoint create_external_resource dbgen deregister_external_resource
    destroy_external_resource disable_logging disable_profiling dsdgen enable_logging enable_profiling
    force_checkpoint nextval register_external_resource register_external_resource_type
    remove_grammar_extension setseed setval truncate_duckdb_logs write_log
    """
)
"""Functions that write a file, or change a setting or a database."""

COMMAND = re.compile(
    r"(^|_)(add|attach|cleanup|clear|create|delete|deregister|destroy|disable|drop|enable|execute|expire"
    r"|flush|load|merge|register|remove|rewrite|serve|set|start|stop|truncate)(_|$)"
)
"""Matches the name of an extension's table function that is a command, such as postgres_execute.

DuckDB's catalog does not say which table functions have effects, but their names have such a verb.
"""

CHANGING_OPTIONS = _names("rejects_scan rejects_table store_rejects")
"""Options with which the CSV reader creates tables."""

RUNNING_TEXT = _names("json_execute_serialized_sql json_serialize_plan query")
"""Functions that bind or run the statement that their first argument holds."""

NAMING_TABLES = _names(
    "duckdb_columns duckdb_table_sample histogram histogram_values pragma_show pragma_table_info query_table"
)
"""Table functions that bind the view that their first argument names, or every view."""
