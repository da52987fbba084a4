//! The built-in functions, operators and types that may be evaluated on sampled values.
//!
//! A name stands for its overloads on the types that are listed here. Before adding one, read each of
//! those in PostgreSQL's source: it must look nothing up by which an extension's code could be reached,
//! such as a cast or an encoding conversion, and its [`Cost`] must hold for any arguments.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::cost::Cost;
use crate::pg::catalog::types;

const FUNCTIONS: [(Cost, &str); 11] = [
    (
        Cost::Linear,
        "abs age array_append array_cat array_length array_lower array_ndims array_prepend \
         array_upper ascii bit_count bool box cardinality casefold ceil ceiling char char_length \
         character_length chr cidr circle date date_bin date_part date_trunc daterange decode extract family \
         float4 float8 floor get_bit get_byte hashint4 hashint8 hashtext host initcap int2 int4 int4range int8 \
         int8range interval isempty isfinite json_array_length json_typeof jsonb_array_length jsonb_exists \
         jsonb_strip_nulls jsonb_typeof justify_days justify_hours justify_interval left length lower lower_inc \
         lower_inf make_date make_interval make_time make_timestamp make_timestamptz masklen md5 money name \
         network now num_nonnulls num_nulls numeric numnode numrange octet_length overlaps overlay point reverse \
         right sha256 sign starts_with statement_timestamp substr text time timestamp timestamptz timetz \
         timezone to_date to_hex to_number to_timestamp transaction_timestamp tsrange tstzrange upper upper_inc \
         upper_inf uuid_extract_timestamp uuid_extract_version varbit varchar",
    ),
    (Cost::Expanding, "concat encode to_char"),
    (
        Cost::Quadratic,
        "array_position array_remove btrim json_extract_path json_extract_path_text jsonb_contains \
         jsonb_exists_all jsonb_exists_any jsonb_extract_path jsonb_extract_path_text like like_escape ltrim \
         notlike position rtrim split_part string_to_array strpos translate",
    ),
    (Cost::Arithmetic, "div mod"),
    (Cost::Substituting, "array_to_string concat_ws replace"),
    (Cost::Padding, "bit bpchar round trunc"),
    (
        Cost::OnlyFixedLength,
        "acos asin atan atan2 cbrt cos degrees exp ln log log10 pow power radians sin sqrt tan width_bucket",
    ),
    (Cost::RegexMatch, "regexp_like"),
    (Cost::RegexExtract, "regexp_substr substring"),
    (Cost::RegexReplace, "regexp_replace"),
    (
        Cost::TextSearch,
        "phraseto_tsquery plainto_tsquery to_tsquery to_tsvector websearch_to_tsquery",
    ),
];

const OPERATORS: [(Cost, &str); 6] = [
    (
        Cost::Linear,
        "= <> < <= > >= ~<~ ~<=~ ~>=~ ~>~ + || & | # << >> <<= >>= &< &> -|- <-> @ ^@ ? -> ->>",
    ),
    (
        Cost::Quadratic,
        "- ~~ !~~ ~~* !~~* @> <@ && ?| ?& #> #>> #-",
    ),
    (Cost::Arithmetic, "* / %"),
    (Cost::OnlyFixedLength, "^ |/ ||/"),
    (Cost::RegexMatch, "~ !~ ~* !~*"),
    (Cost::TextSearchMatch, "@@"),
];

/// Arrays of these are allowed too. An array is compared by its elements' default order, and an
/// extension cannot give these another.
const TYPES_WITH_ORDER: [Oid; 35] = {
    use pg_sys::*;
    [
        BITOID,
        BOOLOID,
        BPCHAROID,
        BYTEAOID,
        CHAROID,
        CIDROID,
        DATEOID,
        DATERANGEOID,
        FLOAT4OID,
        FLOAT8OID,
        INETOID,
        INT2OID,
        INT4OID,
        INT4RANGEOID,
        INT8OID,
        INT8RANGEOID,
        INTERVALOID,
        JSONBOID,
        MACADDROID,
        MONEYOID,
        NAMEOID,
        NUMERICOID,
        NUMRANGEOID,
        TEXTOID,
        TIMEOID,
        TIMESTAMPOID,
        TIMESTAMPTZOID,
        TIMETZOID,
        TSQUERYOID,
        TSRANGEOID,
        TSTZRANGEOID,
        TSVECTOROID,
        UUIDOID,
        VARBITOID,
        VARCHAROID,
    ]
};
const TYPES_WITHOUT_ORDER: [Oid; 5] = {
    use pg_sys::*;
    [BOXOID, CIRCLEOID, JSONOID, POINTOID, UNKNOWNOID]
};

pub fn function(name: &str) -> Option<Cost> {
    find(&FUNCTIONS, name)
}

pub fn operator(name: &str) -> Option<Cost> {
    find(&OPERATORS, name)
}

fn find(list: &[(Cost, &str)], name: &str) -> Option<Cost> {
    let has_name = |names: &str| names.split(' ').any(|listed| listed == name);
    let found = list.iter().find(|(_, names)| has_name(names));
    found.map(|&(cost, _)| cost)
}

/// `kind` is beneath any domains.
pub fn has_type(kind: Oid) -> bool {
    TYPES_WITHOUT_ORDER.contains(&kind) || has_type_and_its_order(kind)
}

pub fn has_type_and_its_order(kind: Oid) -> bool {
    TYPES_WITH_ORDER.contains(&kind)
        || types::is_enum(kind)
        || types::element_type(kind).is_some_and(has_type_and_its_order)
}
