//! Prepares the application's text. SQLite is asked first, as none of our statements is valid SQL,
//! so its own statements get its own tails and errors.

use std::ffi::{c_int, c_uint};
use std::rc::Rc;

use super::callbacks::Turn;
use super::connection::{Connection, Entry};
use super::handles::{Compiled, OwnedStmt, Source, Stmt};
use super::statement::{Part, Plan, Statement};
use crate::error::{Error, Result};
use crate::session::ViewReads;
use crate::sqlite::{Effects, ffi};
use crate::syntax::{Class, Splitter, classify, parse, quote, statements, tokens};

pub struct Outcome {
    pub code: c_int,
    pub handle: Stmt,
    /// Where the rest of the text starts.
    pub tail: usize,
}

impl Connection {
    pub fn prepare(&self, source: Source<'_>, flags: c_uint) -> Outcome {
        self.session.hooks().apart(|| {
            // No statement of Ariel's starts with one of these words, so the rest need not be read.
            match &source.first_word() {
                b"select\0\0" => self.prepare_query(source, flags),
                b"insert\0\0" | b"update\0\0"
                    if self.seems_plain() && self.session.seems_unheard() =>
                {
                    self.prepare_unanalysed(source, flags, Entry::Write)
                }
                _ => self.prepare_first(source, flags),
            }
        })
    }

    fn prepare_query(&self, source: Source<'_>, flags: c_uint) -> Outcome {
        let prepare = || self.prepare_unanalysed(source, flags, Entry::Query(ViewReads::default()));
        let (outcome, effects) = self.session.hooks().effects_of(prepare);
        if let Some(entry) = self.statements.borrow_mut().get_mut(&outcome.handle) {
            *entry = Entry::Query(self.session.view_reads(&effects));
        }
        outcome
    }

    #[inline]
    fn prepare_unanalysed(&self, source: Source<'_>, flags: c_uint, entry: Entry) -> Outcome {
        let _turn = self.callbacks.take_turn(Turn::Application);
        let mut compiled = self.db.compile(source, flags);
        if self.deserves_retry(&compiled) {
            compiled = self.db.compile(source, flags);
        }
        let Compiled { code, statement, length } = compiled;
        let handle = statement.map_or(Stmt::NONE, OwnedStmt::hand_over);
        if handle != Stmt::NONE {
            self.statements.borrow_mut().insert(handle, entry);
        }
        Outcome { code, handle, tail: length }
    }

    /// Whether a statement may have failed by a stale schema, which is then dropped.
    #[inline]
    fn deserves_retry(&self, compiled: &Compiled) -> bool {
        compiled.code == ffi::SQLITE_ERROR
            && self.session.refresh_schema_after(&self.db.last_error())
    }

    /// Analyses a write that was prepared without.
    pub fn manage(&self, handle: Stmt) -> Result<Rc<Statement>> {
        let sql = handle.sql().unwrap_or_default().to_bytes();
        let _turn = self.callbacks.take_turn(Turn::Inspection);
        let hooks = self.session.hooks();
        let (copy, effects) =
            hooks.apart(|| hooks.effects_of(|| self.db.compile(Source::of(sql), 0)));
        copy.statement.ok_or_else(|| self.db.last_error())?;
        let text = String::from_utf8_lossy(sql);
        let analysis = self.session.analyse_prepared(&text, Class::Data, false, effects);
        let parts = vec![Part::of_application(handle, Class::Data, self)];
        let statement = Statement::new(handle, Plan { analysis, parts }, self);
        self.statements.borrow_mut().insert(handle, Entry::Managed(Rc::clone(&statement)));
        Ok(statement)
    }

    fn prepare_first(&self, source: Source<'_>, flags: c_uint) -> Outcome {
        let turn = self.callbacks.take_turn(Turn::Application);
        let compile = || self.session.hooks().effects_of(|| self.db.compile(source, flags));
        let (compiled, effects) = match compile() {
            (failed, _) if self.deserves_retry(&failed) => compile(),
            outcome => outcome,
        };
        drop(turn);
        let Compiled { code, statement, length } = compiled;
        if let Some(statement) = statement {
            if let Some(handle) = self.adopt(statement, effects) {
                return Outcome { code, handle, tail: length };
            }
        } else if code == ffi::SQLITE_OK || code == ffi::SQLITE_TOOBIG {
            return Outcome { code, handle: Stmt::NONE, tail: length };
        }
        let Some(text) = own_statement(source) else {
            return Outcome { code, handle: Stmt::NONE, tail: length };
        };
        match self.prepare_own(text) {
            Ok(handle) => Outcome { code: ffi::SQLITE_OK, handle, tail: text.len() },
            Err(error) => {
                Outcome { code: self.report(error), handle: Stmt::NONE, tail: text.len() }
            }
        }
    }

    /// Takes note of a statement that SQLite has prepared, unless it is ours after all.
    fn adopt(&self, statement: OwnedStmt, effects: Effects) -> Option<Stmt> {
        let handle = *statement;
        let text = String::from_utf8_lossy(handle.sql().unwrap_or_default().to_bytes());
        let read_only = handle.is_read_only();
        let entry = match classify(&text) {
            Class::Ours => return None,
            Class::Explain => Entry::Explain,
            Class::Data if read_only => Entry::Query(self.session.view_reads(&effects)),
            class => {
                let analysis = self.session.analyse_prepared(&text, class, read_only, effects);
                let parts = vec![Part::of_application(handle, class, self)];
                Entry::Managed(Statement::new(handle, Plan { analysis, parts }, self))
            }
        };
        self.statements.borrow_mut().insert(handle, entry);
        Some(statement.hand_over())
    }

    fn prepare_own(&self, text: &[u8]) -> Result<Stmt> {
        let text = str::from_utf8(text).map_err(|_| Error::value("the statement is not UTF-8"))?;
        let plan = self.translate(text)?;
        plan.authorize(&self.session)?;
        let names = plan.analysis.own_columns();
        let stand_in = if let Some(carrier) = plan.carrier() {
            carrier.sql().unwrap_or_default().to_string_lossy().into_owned()
        } else if names.is_empty() {
            "select null".to_owned()
        } else {
            let columns: Vec<_> =
                names.iter().map(|name| format!("null as {}", quote(name))).collect();
            format!("select {}", columns.join(", "))
        };
        let _turn = self.callbacks.take_turn(Turn::Inspection);
        let handle = self.db.prepare(&stand_in, 0)?.hand_over();
        let entry = Entry::Managed(Statement::new(handle, plan, self));
        self.statements.borrow_mut().insert(handle, entry);
        Ok(handle)
    }

    /// Analyses one of our statements.
    pub fn translate(&self, text: &str) -> Result<Plan> {
        let _session = self.enter_session(Turn::Inspection);
        Plan::new(&self.session, text, |sql| {
            let _turn = self.callbacks.take_turn(Turn::Translation);
            Ok(Part::translated(self.db.prepare(sql, 0)?, self))
        })
    }
}

/// The text up to the end of its first statement, if that is one of ours.
fn own_statement(source: Source<'_>) -> Option<&[u8]> {
    let mut limit = 1024;
    loop {
        let bytes = source.prefix(limit);
        let is_whole = bytes.len() < limit;
        // Stray bytes become one byte each, so that places stay the same.
        let mut text = String::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            text += chunk.valid();
            text.extend(chunk.invalid().iter().map(|_| '_'));
        }
        let end = statements(&text).next().map_or(text.len(), |first| first.end);
        if is_whole || end < text.len() {
            return (classify(&text[..end]) == Class::Ours).then(|| &bytes[..end]);
        }
        limit *= 4;
    }
}

/// Whether text that SQLite takes for complete ends in the middle of one of our statements.
pub fn ends_unfinished(text: &str) -> bool {
    let mut splitter = Splitter::new();
    splitter.push(text);
    while splitter.next_statement().is_some() {}
    splitter.finish().is_some_and(|rest| classify(&rest.text) == Class::Ours)
}

/// The text of one of our statements, with its parameters' values written in.
pub fn expanded(text: &str, carrier: Stmt) -> Option<String> {
    let parameters = parse(text).ok()?.parameters;
    // The carrier reads `values (1, 'a'), (2, -0.5)`.
    let values = carrier.expanded_sql()?;
    let mut literals = hashbrown::HashMap::new();
    let mut tokens = tokens(&values);
    while tokens.any(|token| token.is("(")) {
        let index: usize = tokens.next()?.text.parse().ok()?;
        let start = tokens.next()?.place().end;
        let mut depth = 1;
        let close = tokens.find(|token| {
            depth += i32::from(token.is("(")) - i32::from(token.is(")"));
            depth == 0
        })?;
        literals.insert(index, values[start..close.start].trim());
    }
    let mut expanded = String::new();
    let mut copied = 0;
    for parameter in parameters {
        expanded += &text[copied..parameter.at.start];
        expanded += literals.get(&parameter.index)?;
        copied = parameter.at.end;
    }
    Some(expanded + &text[copied..])
}
