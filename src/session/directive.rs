//! Those of our statements that are not data commands.

use super::Session;
use super::time::ClockChoice;
use super::txn::Intent;
use crate::catalog::{FORMAT, Outline};
use crate::compile::standalone_sql;
use crate::cycle::Allowed;
use crate::error::{Error, Result};
use crate::rules::{Existing, Setting};
use crate::syntax::ast::{
    self, Command, CommandKind, Core, Item, Micros, Name, Select, Statement, Verb,
};
use crate::value::Row;

pub fn column_names(statement: &Statement) -> &'static [&'static str] {
    match statement {
        Statement::Explain(_) => &["part", "subject", "detail"],
        Statement::Why(..) => &["rows", "verdict"],
        Statement::CheckRules => &["rule", "matches"],
        _ => &[],
    }
}

impl Session {
    /// Runs a statement that was parsed from `text`, and gives its rows.
    pub(super) fn run_directive(&self, statement: &Statement, text: &str) -> Result<Vec<Row>> {
        self.state.require_idle()?;
        self.file.read_catalog_edits();
        let rules = &self.rules;
        let runaway = &self.engine.cycle.runaway;
        let setting =
            if self.sqlite().is_autocommit() { Setting::Alone } else { Setting::InTransaction };
        match statement {
            Statement::Explain(name) => return self.reading(|| rules.explain(name)),
            Statement::Why(name, pick) => {
                return self.reading(|| {
                    self.authorize_why(&name.text)?;
                    rules.why(name, pick.as_ref())
                });
            }
            Statement::CheckRules => return self.reading(|| rules.check_rules()),
            Statement::Transition(_) | Statement::Request(_) => unreachable!("it is no directive"),
            Statement::CreateSubscription(create) => self.create_subscription(create)?,
            Statement::DropSubscription { name, if_exists } => {
                self.drop_subscription(name, *if_exists)?
            }
            Statement::Define(define) => {
                // It must not hear the rows that a rebuild has added before it.
                self.wake_rules()?;
                self.define(define, text, Existing::Fire)?;
            }
            Statement::ValidateAssertion(name) => self.validate_assertion(name)?,
            Statement::SetConstraints { names, deferred } => {
                self.set_constraints(names.as_deref(), *deferred)?
            }
            Statement::RenameView { view, new_name, if_exists } => {
                self.edit(|| rules.rename_view(view, new_name, *if_exists, setting))?
            }
            Statement::ProcessRenames if setting == Setting::Alone => {}
            Statement::ProcessRenames => self.edit(|| rules.follow_renames())?,
            Statement::Manage(manage) => {
                self.edit(|| {
                    rules.manage(manage, setting)?;
                    let activated = rules.managed(manage)?.into_iter();
                    let mut activated = activated.filter(|_| manage.verb == Verb::Activate);
                    activated.try_for_each(|rule| self.authorize_rule(&rule.name))
                })?;
            }
            Statement::ProcessRules if self.sqlite().is_autocommit() => {}
            Statement::ProcessRules => {
                self.wake_rules()?;
                self.atomically(|| {
                    self.run_deferred_rules(Allowed::All)?;
                    self.test_moved_assertions(true)
                })?;
            }
            Statement::SetDepthLimit(limit) => runaway.depth_limit.set(*limit),
            Statement::SetRowLimit(limit) => self.engine.cx.row_limit.set(*limit),
            Statement::SetByteLimit(limit) => {
                self.sqlite().byte_limit.set(usize::try_from(*limit).unwrap_or(usize::MAX))
            }
            Statement::SetAttached(is_open) => {
                if self.sqlite().opens_attached.replace(*is_open) != *is_open {
                    self.forget_rules();
                }
            }
            Statement::DefineEvent { table, column, expire_after } => self.edit(|| {
                let Some(event) = self.time.resolve(table, column, *expire_after)? else {
                    return Ok(());
                };
                self.set_clock(self.engine.cx.clock.now())?;
                rules.set_event(&event.table.clone(), Some(event))
            })?,
            Statement::DropEvent { table, if_exists } => {
                self.edit(|| self.drop_event(table, *if_exists))?
            }
            Statement::ManualClock(at) => {
                let start = at.as_ref().map(|at| self.time_of(at, text)).transpose()?;
                self.choose_clock(ClockChoice::Manual { start })?;
            }
            Statement::SystemClock => self.choose_clock(ClockChoice::System)?,
            Statement::AdvanceClock(duration) => self.advance_clock(*duration)?,
            Statement::Tick => self.tick()?,
            Statement::Guard(guard) => {
                self.restore_catalog()?;
                self.edit(|| {
                    self.file.require_catalog(&self.rules, &self.time)?;
                    self.engine.change_catalog();
                    self.engine.store().set_guard(*guard)
                })?;
            }
        }
        Ok(Vec::new())
    }

    /// Creates again those of the catalog's tables that have been dropped.
    fn restore_catalog(&self) -> Result<()> {
        let mut txn = self.begin(Intent::Mend)?;
        let outline = Outline::read(self.sqlite())?;
        if outline.has_catalog && !self.file.is_current() && outline.check_catalog(FORMAT).is_err()
        {
            txn.make_undoable()?;
            self.file.note_catalog_edit();
            self.engine.store().restore_tables(&outline)?;
        }
        txn.commit()?;
        self.file.read_catalog_edits();
        Ok(())
    }

    /// Runs work that may wake rules, whole or not at all. If it fails, its warnings go with it.
    pub(super) fn atomically(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let warnings = self.rules.warnings().len();
        let mut txn = self.begin(Intent::Write)?;
        txn.open_transition()?;
        work().and_then(|()| txn.commit()).inspect_err(|_| _ = self.rules.take_warnings(warnings))
    }

    /// Changes the rules or the events, and fires what that leaves pending.
    pub(super) fn edit(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        self.atomically(|| {
            change()?;
            self.finish_edit(self.engine.capture().tally().all)
        })
    }

    /// Brings the persisted state and the events' lifetimes into line with the rules, and fires what is pending.
    pub(super) fn finish_edit(&self, rows_before: u64) -> Result<()> {
        self.time.save_clock()?;
        self.file.note_edit(&self.time)?;
        self.time.plan_expiry();
        self.run_rules(rows_before, Allowed::All)
    }

    fn drop_event(&self, table: &Name, if_exists: bool) -> Result<()> {
        let schema = &self.engine.schema;
        match schema.event(schema.id(&table.text)) {
            Some(_) => self.rules.set_event(&table.text, None),
            None if if_exists => Ok(()),
            None => Err(Error::unknown(
                "event",
                &table.text,
                schema.events().iter().map(|event| &event.table),
                table.at,
            )),
        }
    }

    fn time_of(&self, expr: &ast::Expr, text: &str) -> Result<Micros> {
        let cores = vec![Core { items: vec![Item::unnamed(expr.clone())], ..Core::default() }];
        let query = Command {
            kind: CommandKind::Retrieve(Box::new(Select { cores, ..Select::default() })),
            at: expr.at,
        };
        let value =
            self.sqlite().sql(&standalone_sql(&self.engine.schema, &query, text)?).value(&[])?;
        crate::time::parse(value.view()).map_err(|error| error.at(expr.at))
    }
}
