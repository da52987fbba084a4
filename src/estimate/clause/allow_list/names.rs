//! The built-in functions, operators and types that may be evaluated on sampled values.
//!
//! A name stands for its overloads on the types that are listed here. Before adding one, read each of
//! those in PostgreSQL's source: it must look nothing up by which an extension's code could be reached,
//! such as a cast or an encoding conversion, and its [`Cost`] must hold for any arguments.

use pgrx::pg_sys::*;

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

/// Allowed types that have a default btree order, in groups of related ones. Arrays of them are allowed too: an array
/// is compared by its elements' default order, which an extension cannot replace for these.
const TYPES_WITH_ORDER: [&[Oid]; 10] = [
    &[BOOLOID, INT2OID, INT4OID, INT8OID],
    &[FLOAT4OID, FLOAT8OID, NUMERICOID, MONEYOID],
    &[TEXTOID, VARCHAROID, BPCHAROID, CHAROID, NAMEOID],
    &[BYTEAOID, BITOID, VARBITOID, UUIDOID],
    &[DATEOID, TIMEOID, TIMETZOID],
    &[TIMESTAMPOID, TIMESTAMPTZOID, INTERVALOID],
    &[INT4RANGEOID, INT8RANGEOID, NUMRANGEOID],
    &[DATERANGEOID, TSRANGEOID, TSTZRANGEOID],
    &[INETOID, CIDROID, MACADDROID],
    &[JSONBOID, TSQUERYOID, TSVECTOROID],
];
const TYPES_WITHOUT_ORDER: [Oid; 5] = [BOXOID, CIRCLEOID, JSONOID, POINTOID, UNKNOWNOID];

pub fn function_cost(name: &str) -> Option<Cost> {
    find(&FUNCTIONS, name)
}

pub fn operator_cost(name: &str) -> Option<Cost> {
    find(&OPERATORS, name)
}

fn find(list: &[(Cost, &str)], name: &str) -> Option<Cost> {
    let has_name = |names: &str| names.split(' ').any(|listed| listed == name);
    Some(list.iter().find(|(_, names)| has_name(names))?.0)
}

/// Whether a type is allowed. For a domain, pass its base type.
pub fn allows_type(type_oid: Oid) -> bool {
    TYPES_WITHOUT_ORDER.contains(&type_oid) || allows_ordering(type_oid)
}

/// Whether a type is allowed, and so is comparing its values by their default order.
pub fn allows_ordering(type_oid: Oid) -> bool {
    TYPES_WITH_ORDER
        .iter()
        .any(|group| group.contains(&type_oid))
        || types::is_enum(type_oid)
        || types::element_type(type_oid).is_some_and(allows_ordering)
}

#[cfg(test)]
mod tests {
    use super::{Cost, FUNCTIONS, OPERATORS, function_cost, operator_cost};

    #[test]
    fn each_name_has_one_cost() {
        for list in [&FUNCTIONS[..], &OPERATORS] {
            let mut seen = std::collections::HashSet::new();
            for name in list.iter().flat_map(|(_, names)| names.split(' ')) {
                assert!(
                    !name.is_empty() && !name.contains(char::is_whitespace),
                    "{name:?}"
                );
                assert!(seen.insert(name), "{name} is listed twice");
            }
        }
    }

    #[test]
    fn only_whole_names_match() {
        assert!(matches!(function_cost("lower"), Some(Cost::Linear)));
        assert!(matches!(operator_cost("~~*"), Some(Cost::Quadratic)));
        for name in ["", "low", "LOWER", "abs age", "="] {
            assert!(function_cost(name).is_none(), "{name}");
        }
    }

    #[test]
    fn what_is_unbounded_or_can_reach_other_code_is_not_listed() {
        let refused = "repeat lpad rpad format factorial jsonb_path_exists convert convert_to convert_from to_jsonb \
                       query_to_xml current_setting set_config pg_sleep random nextval";
        for name in refused.split(' ') {
            assert!(function_cost(name).is_none(), "{name}");
        }
        assert!(operator_cost("@?").is_none());
        for cost in [
            function_cost("power"),
            function_cost("exp"),
            operator_cost("^"),
        ] {
            assert!(matches!(cost, Some(Cost::OnlyFixedLength)));
        }
    }
}
