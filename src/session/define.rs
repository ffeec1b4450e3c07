//! Stores a rule, and fires what that leaves pending.

use super::Session;
use crate::error::{Error, Result};
use crate::rules::Existing;
use crate::syntax::ast::{Define, IfExists, Name, RuleForm, Statement};
use crate::syntax::parse;

/// A rule's stored text, as a statement that replaces it.
fn replacement(text: &str) -> Result<Define> {
    match parse(text)?.statement {
        Statement::Define(define) => Ok(Define { if_exists: IfExists::Replace, ..*define }),
        _ => Err(Error::refused("its stored text defines no rule")),
    }
}

/// What the rules that watch a view hear of its replacement.
#[derive(Clone, Copy)]
pub(super) enum Heard {
    Difference,
    Nothing,
}

impl Session {
    pub(super) fn define(&self, define: &Define, text: &str, existing: Existing) -> Result<()> {
        self.define_with(define, text, existing, Heard::Difference)
    }

    pub(super) fn define_with(
        &self,
        define: &Define,
        text: &str,
        existing: Existing,
        heard: Heard,
    ) -> Result<()> {
        let Define { definition, if_exists, .. } = define;
        let name = &definition.name().text;
        self.atomically(|| {
            let rows = self.engine.capture().tally().all;
            self.file.require_catalog(&self.rules, &self.time)?;
            if *if_exists == IfExists::Replace {
                if definition.form() == RuleForm::MaterializedView && self.rules.is_view(name) {
                    return self.replace_view(define, text, heard, rows);
                } else if self.has_deferred_work() && !self.rules.is_retested_as(definition, text) {
                    self.run_deferred_rule(name)?;
                }
            }
            self.store_rule(define, text, existing, rows)?;
            // Those that slept while a view was missing must not hear it being filled.
            if definition.maintained().is_some() && self.rules.wake()? {
                self.finish_edit(rows)?;
            }
            Ok(())
        })
    }

    fn store_rule(&self, define: &Define, text: &str, existing: Existing, rows: u64) -> Result<()> {
        self.rules.define(define, text, existing, &|name| self.callbacks.has_procedure(name))?;
        let name = &define.definition.name().text;
        self.authorize_rule(name)?;
        let lifted = self.rules.lift_indexes(name)?;
        self.finish_edit(rows)?;
        if lifted.is_empty() {
            return Ok(());
        }
        lifted.iter().try_for_each(|create| self.sqlite().execute_batch(create))?;
        self.file.note_edit(&self.time)
    }

    fn replace_view(&self, define: &Define, text: &str, heard: Heard, rows: u64) -> Result<()> {
        let mut rewound = Vec::new();
        self.remake_view(define, text, heard, rows, &mut rewound)?;
        self.rules.wake()?;
        self.rules.catch_up_views(&rewound);
        self.finish_edit(rows)?;
        if self.rules.wake()? {
            self.finish_edit(rows)?;
        }
        Ok(())
    }

    /// Makes a view's table anew, and so those of the views over it that no longer fit theirs.
    fn remake_view(
        &self,
        define: &Define,
        text: &str,
        heard: Heard,
        rows: u64,
        rewound: &mut Vec<String>,
    ) -> Result<()> {
        let name = &define.definition.name().text;
        let saved = match heard {
            Heard::Difference => self.rules.save_heard_rows(name)?,
            Heard::Nothing => None,
        };
        self.store_rule(define, text, Existing::Fire, rows)?;
        if let Some(saved) = saved {
            self.rules.rewind_view(name, &saved)?;
            rewound.push(name.clone());
        }
        while let Some(text) = self.rules.unfit_reader(name)? {
            let reader = replacement(&text)?;
            self.remake_view(&reader, &text, heard, rows, rewound)
                .map_err(|error| error.unplaced().in_rule(&reader.definition.name().text))?;
        }
        Ok(())
    }

    /// Tests an assertion against all rows, at once even if it is deferred, and notes that it holds.
    pub(super) fn validate_assertion(&self, name: &Name) -> Result<()> {
        self.wake_rules()?;
        self.atomically(|| {
            let text = self.rules.validated_text(name)?;
            let warnings = self.rules.warnings().len();
            self.define(&replacement(&text)?, &text, Existing::Fire).map_err(Error::unplaced)?;
            self.rules.take_warnings(warnings);
            self.run_deferred_rule(&name.text)
        })
    }
}
