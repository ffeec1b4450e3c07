//! What SQLite knows of an expression before it runs: affinity and collation. And whether it is money.

use crate::expr::{Comparison, Expr};
use crate::syntax::ast::Select;
use crate::value::{Affinity, Collation};

#[derive(Clone, Debug, Default)]
pub struct Type {
    pub affinity: Option<Affinity>,
    /// Whether that follows from tables' columns alone. If not, `create table … as` may give another.
    pub is_declared: bool,
    pub collation: Option<Collation>,
    /// Whether the collation comes from a `collate`, which outranks a column's.
    pub explicit: bool,
    pub decimal: bool,
}

#[derive(Clone, Debug)]
pub struct Typed {
    pub expr: Expr,
    pub ty: Type,
}

impl Type {
    pub fn collation_or(&self, binary: &Collation) -> Collation {
        self.collation.as_ref().unwrap_or(binary).clone()
    }

    /// The type of an operator's or function's result: only a `collate` shows through.
    pub fn over<'a>(operands: impl IntoIterator<Item = &'a Self>) -> Self {
        let collation =
            operands.into_iter().find(|ty| ty.explicit).and_then(|ty| ty.collation.clone());
        Self { explicit: collation.is_some(), collation, ..Self::default() }
    }

    /// As [`Self::over`], for a result that is one of its operands or arithmetic on them.
    pub fn carrying<'a>(operands: impl IntoIterator<Item = &'a Self> + Clone) -> Self {
        Self { decimal: operands.clone().into_iter().any(|ty| ty.decimal), ..Self::over(operands) }
    }

    pub fn collated(self, collation: Collation) -> Self {
        Self { collation: Some(collation), explicit: true, ..self }
    }

    pub fn cast(self, type_name: &str) -> Self {
        let affinity =
            if type_name.is_empty() { Affinity::Numeric } else { Affinity::of(type_name) };
        let decimal = self.decimal && affinity == Affinity::Numeric;
        Self { affinity: Some(affinity), is_declared: false, decimal, ..self }
    }

    /// The type of a scalar subquery that selects this.
    pub fn selected(&self, query: &Select) -> Self {
        let is_declared = self.is_declared && query.cores.len() == 1;
        Self { is_declared, collation: None, explicit: false, ..*self }
    }

    /// How SQLite compares this, on the left, with `other`.
    pub fn against(&self, other: &Self, binary: &Collation) -> Comparison {
        let affinities = [self.affinity, other.affinity].map(|a| a.map(Affinity::for_comparison));
        let affinity = match affinities {
            [Some(Affinity::Numeric), _] | [_, Some(Affinity::Numeric)] => Affinity::Numeric,
            [Some(Affinity::Blob), _] | [_, Some(Affinity::Blob)] | [None, None] => Affinity::Blob,
            _ => Affinity::Text,
        };
        let [first, second] =
            if other.explicit && !self.explicit { [other, self] } else { [self, other] };
        let collation = first.collation.as_ref().or(second.collation.as_ref()).unwrap_or(binary);
        Comparison { affinity, collation: collation.clone() }
    }
}

impl From<Expr> for Typed {
    fn from(expr: Expr) -> Self {
        Self { expr, ty: Type::default() }
    }
}

/// Functions whose result is money if an argument is.
pub fn carries_money(function: &str) -> bool {
    const CARRIERS: [&str; 12] = [
        "abs", "round", "min", "max", "coalesce", "ifnull", "nullif", "iif", "if", "sum", "total",
        "avg",
    ];
    CARRIERS.iter().any(|carrier| carrier.eq_ignore_ascii_case(function))
}
