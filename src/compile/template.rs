//! Compiles once for all the rules that differ only in their names and constants.
//!
//! A template is a shape compiled with a marker in place of each constant. It is used only if every
//! marker shows in the plan, and filling them in gives the very plan that the rule compiles to.

use std::sync::Arc;

use super::{Compiled, Purpose, compile};
use crate::catalog::Schema;
use crate::error::Result;
use crate::expr::{Expr, Set};
use crate::plan::Rule;
use crate::sqlite::Sqlite;
use crate::syntax::ast::Statement;
use crate::syntax::{Shape, parse, quote_text};
use crate::value::{Datum, Scalar};

/// The markers count up from here. They are short enough to be read as any other number.
const FIRST_MARKER: i64 = 740_000_000_000;
const TEXT_MARKER: &str = "\u{1}marker ";

pub struct Template(Compiled);

/// A constant of a plan that stands for one of the shape's.
struct Marker {
    index: usize,
    /// The parser folds a minus sign into its number.
    negated: bool,
}

fn spell_marker(index: usize, like: &Datum) -> String {
    let number = FIRST_MARKER + index as i64;
    match like {
        Scalar::Integer(_) => number.to_string(),
        Scalar::Real(_) => format!("{number}.5"),
        _ => quote_text(&format!("{TEXT_MARKER}{index}")),
    }
}

impl Marker {
    fn of(value: &Datum, shape: &Shape) -> Option<Self> {
        let numbered = |number: i64| usize::try_from(number.checked_abs()? - FIRST_MARKER).ok();
        let (index, negated) = match value {
            Scalar::Integer(integer) => (numbered(*integer)?, *integer < 0),
            Scalar::Real(real) => (numbered(*real as i64)?, *real < 0.0),
            Scalar::Text(text) => (
                str::from_utf8(text.strip_prefix(TEXT_MARKER.as_bytes())?).ok()?.parse().ok()?,
                false,
            ),
            _ => return None,
        };
        (index < shape.constants.len()).then_some(Self { index, negated })
    }

    fn value(&self, shape: &Shape) -> Datum {
        match (&shape.constants[self.index].value, self.negated) {
            (Scalar::Integer(integer), true) => Datum::Integer(-integer),
            (Scalar::Real(real), true) => Datum::Real(-real),
            (value, _) => value.clone(),
        }
    }
}

impl Template {
    /// The template for the shape of `text`, which compiles to `sample`, if one will serve.
    pub fn new(schema: &Schema, shape: &Shape, text: &str, sample: &Compiled) -> Option<Self> {
        let mut marked = String::new();
        let mut copied = 0;
        for (index, constant) in shape.constants.iter().enumerate() {
            marked += &text[copied..constant.at.start];
            marked += &spell_marker(index, &constant.value);
            copied = constant.at.end;
        }
        marked += &text[copied..];
        let Statement::Define(define) = parse(&marked).ok()?.statement else { return None };
        let template =
            Self(compile(schema, &define.definition, &marked, Purpose::Load).ok()?.pop()?);
        let mut shown = vec![false; shape.constants.len()];
        let filled =
            template.fill_noting(&schema.sqlite, shape, |index| shown[index] = true).ok()?;
        // A history is kept under the rule's name.
        let nameless = sample.rule.query.facts.is_none() && sample.rule.maintains().is_none();
        let faithful = filled.rule == sample.rule && filled.writes == sample.writes;
        (nameless && faithful && !shown.contains(&false)).then_some(template)
    }

    /// The plan of a rule of this template's shape.
    pub fn fill(&self, sqlite: &Sqlite, shape: &Shape) -> Result<Compiled> {
        self.fill_noting(sqlite, shape, |_| {})
    }

    fn fill_noting(
        &self,
        sqlite: &Sqlite,
        shape: &Shape,
        mut note: impl FnMut(usize),
    ) -> Result<Compiled> {
        let mut fill = |value: &Datum| {
            let marker = Marker::of(value, shape)?;
            note(marker.index);
            Some(marker.value(shape))
        };
        let mut rule = Rule { name: shape.name.as_str().into(), ..Rule::clone(&self.0.rule) };
        let mut outcome = Ok(());
        rule.substitute(&mut |expr| match expr {
            Expr::Constant(value) => fill(value).map(Expr::Constant),
            Expr::InSet(subject, set) => {
                let values =
                    set.values.iter().map(|value| fill(value).unwrap_or_else(|| value.clone()));
                let values = values.chain(set.has_null.then_some(Datum::Null)).collect();
                let filled = Set::new(set.comparison.clone(), values, sqlite);
                let filled = filled.map_err(|error| outcome = Err(error)).ok()?;
                Some(Expr::InSet(subject.clone(), Arc::new(filled)))
            }
            _ => None,
        });
        let writes = self.0.writes.clone();
        let (warnings, references) = (Vec::new(), Vec::new());
        outcome.map(|()| Compiled { rule: Arc::new(rule), writes, warnings, references })
    }
}
