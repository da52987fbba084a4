//! Looks up types that have a default btree operator class.

use std::collections::HashMap;

use monom_models::query::Op;

use crate::database::{Database, parse};
use crate::error::Result;

#[derive(Clone, Debug)]
pub struct SortableType {
    /// The SQL name of the base type, below any domains.
    pub name: String,
    pub oid: u32,
    pub is_collatable: bool,
    /// Whether queries usually filter the type by equality rather than by range, judged by its `typcategory`.
    pub is_categorical: bool,
    /// The qualified operators of the five btree strategies, from `<` to `>`.
    operators: Vec<String>,
}

impl SortableType {
    /// Returns the SQL of the btree operator for `op`. `Ne` has none and gets equality, which the caller must negate.
    pub fn operator(&self, op: Op) -> &str {
        &self.operators[match op {
            Op::Lt => 0,
            Op::Le => 1,
            Op::Eq | Op::Ne => 2,
            Op::Ge => 3,
            Op::Gt => 4,
        }]
    }
}

/// A cache of type lookups.
pub struct TypeCache<'a> {
    database: &'a dyn Database,
    known: HashMap<u32, Option<SortableType>>,
}

impl<'a> TypeCache<'a> {
    pub fn new(database: &'a dyn Database) -> Self {
        Self {
            database,
            known: HashMap::new(),
        }
    }

    /// Describes a type, or returns `None` if it has no default btree operator class.
    pub fn sortable(&mut self, type_oid: u32) -> Result<Option<SortableType>> {
        if !self.known.contains_key(&type_oid) {
            let found = self.look_up(type_oid)?;
            self.known.insert(type_oid, found);
        }
        Ok(self.known[&type_oid].clone())
    }

    /// Finds the base type's default btree operator class much as `GetDefaultOpClass` does. The reg* types are
    /// excluded: they sort by OID but print as names, which can change.
    fn look_up(&self, type_oid: u32) -> Result<Option<SortableType>> {
        let records = self.database.records(&format!(
            "WITH RECURSIVE chain (oid) AS (
               SELECT {type_oid}::oid UNION ALL SELECT typbasetype FROM pg_type JOIN chain USING (oid) WHERE typtype = 'd')
             SELECT format_type(t.oid, -1), t.oid, t.typcollation <> 0, t.typcategory IN ('S', 'E', 'B', 'U'),
                    format('OPERATOR(%s.%s)', o.oprnamespace::regnamespace, o.oprname)
             FROM chain JOIN pg_type t USING (oid),
             LATERAL (
               SELECT c.opcfamily, c.opcintype FROM pg_opclass c JOIN pg_type i ON i.oid = c.opcintype
               WHERE c.opcdefault AND c.opcmethod = (SELECT oid FROM pg_am WHERE amname = 'btree')
                 AND (c.opcintype = t.oid
                   OR i.typtype = 'p' AND i.typname = CASE t.typtype WHEN 'e' THEN 'anyenum' WHEN 'r' THEN 'anyrange'
                        WHEN 'm' THEN 'anymultirange' WHEN 'c' THEN 'record'
                        ELSE CASE WHEN t.typcategory = 'A' THEN 'anyarray' END END
                   OR EXISTS (SELECT FROM pg_cast WHERE castsource = t.oid AND casttarget = c.opcintype
                                AND castmethod = 'b' AND castcontext = 'i'))
               ORDER BY c.opcintype = t.oid DESC, i.typispreferred DESC LIMIT 1) class
             JOIN pg_amop a ON a.amopfamily = class.opcfamily
               AND a.amoplefttype = class.opcintype AND a.amoprighttype = class.opcintype
             JOIN pg_operator o ON o.oid = a.amopopr
             WHERE t.typtype NOT IN ('d', 'p')
               AND NOT (t.typnamespace = 'pg_catalog'::regnamespace AND t.typname ~ '^(_?reg|pg_)')
             ORDER BY a.amopstrategy"
        ))?;
        let [first, _, _, _, _] = records.as_slice() else {
            return Ok(None);
        };
        let name: String = parse(first[0].as_deref())?;
        // An array or a composite type is sortable only if its elements or fields are.
        if self
            .database
            .attempt(&format!("SELECT NULL::{name} ORDER BY 1"))?
            .is_err()
        {
            return Ok(None);
        }
        Ok(Some(SortableType {
            name,
            oid: parse(first[1].as_deref())?,
            is_collatable: first[2].as_deref() == Some("t"),
            is_categorical: first[3].as_deref() == Some("t"),
            operators: records
                .iter()
                .map(|record| parse(record[4].as_deref()))
                .collect::<Result<_>>()?,
        }))
    }
}
