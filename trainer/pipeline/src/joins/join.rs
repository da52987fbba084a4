//! Joins as the user or a foreign key names them.

/// One side of a join: a table's OID and some of its columns.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Side {
    pub table: u32,
    pub columns: Vec<String>,
}

/// An equi-join. The two sides' columns correspond in order.
#[derive(Clone, Debug)]
pub struct Join(pub [Side; 2]);

impl Join {
    pub fn tables(&self) -> [u32; 2] {
        let Self([left, right]) = self;
        [left.table, right.table]
    }

    /// Whether this join has every equality of the `other`.
    pub fn implies(&self, other: &Self) -> bool {
        let (own, others) = (self.equalities(), other.equalities());
        others.iter().all(|equality| own.contains(equality))
    }

    /// Returns the join's equalities in a canonical order.
    fn equalities(&self) -> Vec<[(u32, &str); 2]> {
        let Self([left, right]) = self;
        let pairs = left.columns.iter().zip(&right.columns);
        let mut all: Vec<_> = pairs
            .map(|(a, b)| [(left.table, &**a), (right.table, &**b)])
            .collect();
        all.iter_mut().for_each(|pair| pair.sort_unstable());
        all.sort_unstable();
        all
    }
}

/// Joins are equal whichever way round, and in whichever order, their columns are written.
impl PartialEq for Join {
    fn eq(&self, other: &Self) -> bool {
        self.equalities() == other.equalities()
    }
}

/// Divides the distinct joins into sets that share no table. Each set becomes one model.
pub fn connected_sets(joins: &[Join]) -> Vec<Vec<Join>> {
    let mut sets = Vec::new();
    for join in joins {
        let touches = |set: &Vec<Join>| {
            set.iter()
                .flat_map(Join::tables)
                .any(|table| join.tables().contains(&table))
        };
        let (touched, apart): (Vec<_>, Vec<_>) = sets.into_iter().partition(touches);
        let mut merged = touched.concat();
        if !merged.contains(join) {
            merged.push(join.clone());
        }
        sets = apart;
        sets.push(merged);
    }
    sets
}
