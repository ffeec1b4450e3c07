//! Routes those of our statements that are not data commands.

use super::Database;
use super::timekeeping::ClockChoice;
use crate::compile::standalone_sql;
use crate::cycle::Allowed;
use crate::error::Result;
use crate::syntax::ast::{self, Command, CommandKind, Core, Item, Micros, Select, Statement};
use crate::value::Row;

pub fn column_names(statement: &Statement) -> &'static [&'static str] {
    match statement {
        Statement::Explain(_) => &["part", "subject", "detail"],
        Statement::Why(..) => &["rows", "verdict"],
        Statement::CheckRules => &["rule", "matches"],
        _ => &[],
    }
}

impl Database {
    /// Runs a statement that was parsed from `text`, and gives its rows.
    pub(super) fn run_directive(&self, statement: &Statement, text: &str) -> Result<Vec<Row>> {
        self.require_idle()?;
        self.read_catalog_edits();
        match statement {
            Statement::Explain(name) => return self.explain(name),
            Statement::Why(name, pick) => return self.why(name, pick.as_ref()),
            Statement::CheckRules => return self.check_rules(),
            Statement::Transition(_) => unreachable!("data commands run as SQL"),
            Statement::Define(define) => self.define(define, text)?,
            Statement::Manage(manage) => self.manage(manage)?,
            Statement::ProcessRules if self.is_autocommit() => {}
            Statement::ProcessRules => {
                let unit = self.begin_edit()?;
                self.run_deferred_rules(Allowed::All)?;
                unit.commit()?;
            }
            Statement::SetDepthLimit(limit) => self.cycle.runaway.depth_limit.set(*limit),
            Statement::SetRowLimit(limit) => self.cycle.runaway.row_limit.set(*limit),
            Statement::DefineEvent { table, column, expire_after } => {
                self.define_event(table, column, *expire_after)?
            }
            Statement::DropEvent { table, if_exists } => self.drop_event(table, *if_exists)?,
            Statement::ManualClock(at) => {
                let start = at.as_ref().map(|at| self.time_of(at, text)).transpose()?;
                self.choose_clock(ClockChoice::Manual { start })?
            }
            Statement::SystemClock => self.choose_clock(ClockChoice::System)?,
            Statement::AdvanceClock(duration) => self.advance_clock(*duration)?,
            Statement::Tick => self.tick()?,
            Statement::Guard(on) => self.set_guard(*on)?,
        }
        Ok(Vec::new())
    }

    fn time_of(&self, expr: &ast::Expr, text: &str) -> Result<Micros> {
        let cores = vec![Core { items: vec![Item::unnamed(expr.clone())], ..Core::default() }];
        let query = Command {
            kind: CommandKind::Retrieve(Box::new(Select { cores, ..Select::default() })),
            at: expr.at,
        };
        let value = self.sqlite.sql(&standalone_sql(&self.schema, &query, text)?).value(&[])?;
        crate::time::parse(value.view()).map_err(|error| error.at(expr.at))
    }
}
