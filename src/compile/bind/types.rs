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
    /// Whether it chooses among values of which one is a text column, as `coalesce(amount, code)` does.
    pub may_choose_text: bool,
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

    /// As [`Self::over`], for arithmetic.
    pub fn carrying<'a>(operands: impl IntoIterator<Item = &'a Self> + Clone) -> Self {
        Self { decimal: operands.clone().into_iter().any(|ty| ty.decimal), ..Self::over(operands) }
    }

    /// This type, for a result that may also be the value of `option`.
    pub fn or(mut self, option: &Self) -> Self {
        self.decimal |= option.decimal;
        self.may_choose_text |= option.may_choose_text || option.affinity == Some(Affinity::Text);
        self
    }

    /// The type of a call of `function` with arguments of these types.
    pub fn of_call<'a>(function: &str, arguments: impl Iterator<Item = &'a Self> + Clone) -> Self {
        let ty = Self::over(arguments.clone());
        let name = function.to_ascii_lowercase();
        match name.as_str() {
            "abs" | "round" | "sum" | "total" | "avg" => Self::carrying(arguments),
            "min" | "max" | "coalesce" | "ifnull" | "nullif" | "iif" | "if" | "lag" | "lead"
            | "first_value" | "last_value" | "nth_value" => arguments.fold(ty, Self::or),
            _ => ty,
        }
    }

    /// Makes a column's type fit another part of a compound too.
    pub fn unite(&mut self, other: &Self) {
        *self = Self {
            is_declared: self.is_declared && other.is_declared,
            affinity: match [self.affinity, other.affinity] {
                [Some(a), Some(b)] if a.for_comparison() != b.for_comparison() => {
                    Some(Affinity::Blob)
                }
                [a, b] => a.or(b),
            },
            ..self.clone().or(self).or(other)
        };
    }

    /// Whether it is money, and no text column lends it values. Such a value is compared with text
    /// as a `DECIMAL` column is, even where SQLite gives it no affinity.
    pub fn is_amount(&self) -> bool {
        self.decimal && !self.may_choose_text
    }

    pub fn collated(self, collation: Collation) -> Self {
        Self { collation: Some(collation), explicit: true, ..self }
    }

    pub fn cast(self, type_name: &str) -> Self {
        let affinity =
            if type_name.is_empty() { Affinity::Numeric } else { Affinity::of(type_name) };
        let decimal = self.decimal && affinity == Affinity::Numeric;
        Self {
            affinity: Some(affinity),
            is_declared: false,
            decimal,
            may_choose_text: false,
            ..self
        }
    }

    /// The type of a scalar subquery that selects this.
    pub fn selected(&self, query: &Select) -> Self {
        let is_declared = self.is_declared && query.cores.len() == 1;
        Self { is_declared, collation: None, explicit: false, ..*self }
    }

    /// How SQLite compares this, on the left, with `other`.
    pub fn against(&self, other: &Self, binary: &Collation) -> Comparison {
        let affinities = [self, other].map(|ty| match ty.affinity {
            None if ty.is_amount() => Some(Affinity::Numeric),
            affinity => affinity.map(Affinity::for_comparison),
        });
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

/// The function of ours that stands in for `sum`, `total` or `avg` of money. It takes and gives
/// tagged decimals.
pub fn exact_aggregate(function: &str) -> Option<&'static str> {
    match function {
        "sum" => Some("ariel_sum"),
        "total" => Some("ariel_total"),
        "avg" => Some("ariel_avg"),
        _ => None,
    }
}
