//! What a statement is, and what it may write.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;

use super::diagnose::explained;
use super::strategy::Footprint;
use super::{Session, Step, ViewReads};
use crate::engine::Epoch;
use crate::error::{Error, Result};
use crate::sqlite::Effects;
use crate::syntax::subscription::Request;
use crate::syntax::{Class, Place, ast, classify, clears_table, parse};

pub struct Analysis {
    pub text: Arc<str>,
    pub kind: Kind,
    pub read_only: bool,
    pub view_reads: ViewReads,
    /// The SQL that it runs as. For our commands with parameters, the first only receives those.
    pub(super) parts: Vec<Part>,
    /// Whether it looks like SQL's `delete` of a whole table, with no other clause.
    pub(super) clears_table: bool,
    /// When our commands were turned into SQL.
    translated: Epoch,
    /// When `effects` and `footprint` were found.
    checked: Cell<Epoch>,
    effects: RefCell<Effects>,
    footprint: Cell<Footprint>,
}

pub enum Kind {
    Sqlite(Class),
    /// A data command of ours, or a block.
    Commands {
        has_parameters: bool,
    },
    Directive(Box<ast::Statement>),
    /// A worker's statement. Its first command gives its arguments, and any second its columns.
    Request {
        request: Box<Request>,
        has_parameters: bool,
    },
    Empty,
}

pub struct Part {
    pub sql: Arc<str>,
    /// The command that it comes from, if it is not the statement's own text.
    pub at: Option<Place>,
}

impl Kind {
    #[inline]
    fn has_parameters(&self) -> bool {
        matches!(
            self,
            Self::Commands { has_parameters: true } | Self::Request { has_parameters: true, .. }
        )
    }
}

impl Analysis {
    /// The index of the first part that does more than receive the parameters.
    #[inline]
    pub fn first_command(&self) -> usize {
        usize::from(self.kind.has_parameters())
    }

    /// Whether it only reads, as its last part alone, so that its rows can be read as they come.
    #[inline]
    pub fn streams(&self) -> bool {
        match self.kind {
            Kind::Sqlite(Class::Explain) => true,
            Kind::Sqlite(Class::Data) => self.read_only,
            Kind::Commands { .. } => self.read_only && self.parts.len() == 1 + self.first_command(),
            _ => false,
        }
    }

    /// The SQL that it runs as.
    pub fn sql(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().map(|part| &*part.sql)
    }

    /// The result columns of a statement that has no parts.
    pub fn own_columns(&self) -> &'static [&'static str] {
        match &self.kind {
            Kind::Directive(directive) => super::directive::column_names(directive),
            _ => &[],
        }
    }

    /// What SQLite reported when it was last asked: see [`Session::footprint`].
    #[inline]
    pub(super) fn effects(&self) -> Ref<'_, Effects> {
        self.effects.borrow()
    }
}

impl Session {
    /// Analyses one statement, and gives its parts as `prepare` has prepared them.
    pub fn analyse<S: Step>(
        &self,
        text: &str,
        prepare: impl FnMut(&str) -> rusqlite::Result<S>,
    ) -> Result<(Analysis, Vec<S>)> {
        self.analyse_unplaced(text, prepare).map_err(|error| error.within(text, 0))
    }

    fn analyse_unplaced<S: Step>(
        &self,
        text: &str,
        prepare: impl FnMut(&str) -> rusqlite::Result<S>,
    ) -> Result<(Analysis, Vec<S>)> {
        if let Some(start) = text.find('\0') {
            // SQLite would take it for the end, and might lose a `where`.
            return Err(Error::syntax(
                "a statement cannot hold a NUL character",
                Place { start, end: start + 1 },
            ));
        }
        let text: Arc<str> = text.into();
        let (kind, parts) = match classify(&text) {
            Class::Empty => (Kind::Empty, Vec::new()),
            Class::Ours => self.translate(&text, parse(&text)?)?,
            class => (Kind::Sqlite(class), vec![Part { sql: Arc::clone(&text), at: None }]),
        };
        let (prepared, effects) = self.prepare_parts(&text, &parts, prepare)?;
        let read_only =
            prepared.iter().all(Step::is_read_only) && !matches!(kind, Kind::Request { .. });
        Ok((self.analysis_of(text, kind, parts, read_only, effects), prepared))
    }

    /// Analyses one of SQLite's statements that has just been prepared, with these effects.
    #[cfg(feature = "drivers")]
    pub fn analyse_prepared(
        &self,
        text: &str,
        class: Class,
        read_only: bool,
        effects: Effects,
    ) -> Analysis {
        let text: Arc<str> = text.into();
        let parts = vec![Part { sql: Arc::clone(&text), at: None }];
        self.analysis_of(text, Kind::Sqlite(class), parts, read_only, effects)
    }

    fn analysis_of(
        &self,
        text: Arc<str>,
        kind: Kind,
        parts: Vec<Part>,
        read_only: bool,
        effects: Effects,
    ) -> Analysis {
        let commands = parts.len() - usize::from(kind.has_parameters());
        Analysis {
            read_only,
            view_reads: match kind {
                Kind::Sqlite(Class::Explain) => self.view_reads(&Effects::default()),
                _ if read_only || effects.read.is_empty() => self.view_reads(&effects),
                // Most writes never ask.
                _ => ViewReads::default(),
            },
            clears_table: matches!(kind, Kind::Sqlite(Class::Data))
                && effects.deletes
                && clears_table(&text),
            translated: self.engine.plan_epoch(),
            checked: Cell::new(self.engine.plan_epoch()),
            footprint: Cell::new(Footprint::of(&effects, commands, self.engine.capture())),
            effects: RefCell::new(effects),
            text,
            kind,
            parts,
        }
    }

    /// Whether a statement of ours must be analysed again, as its SQL may no longer fit the schema.
    #[inline]
    pub fn is_outdated(&self, analysis: &Analysis) -> bool {
        matches!(analysis.kind, Kind::Commands { .. })
            && analysis.translated != self.engine.plan_epoch()
    }

    /// What a statement may write, by the schema and the rules now in memory.
    #[inline]
    pub(super) fn footprint(&self, analysis: &Analysis) -> Result<Footprint> {
        if analysis.checked.get() != self.engine.plan_epoch() {
            self.reanalyse(analysis)?;
        }
        Ok(analysis.footprint.get())
    }

    /// As [`Self::footprint`], once the rules that the statement may wake are compiled. The write
    /// lock must be held.
    #[inline]
    pub(super) fn installed_footprint(&self, analysis: &Analysis) -> Result<Footprint> {
        if self.footprint(analysis)?.is_premature {
            let effects = analysis.effects();
            self.rules.install_for(&effects.written).inspect_err(|_| self.forget_rules())?;
            let commands = analysis.parts.len() - analysis.first_command();
            analysis.footprint.set(Footprint::of(&effects, commands, self.engine.capture()));
        }
        Ok(analysis.footprint.get())
    }

    /// Asks SQLite again what a statement may do.
    #[cold]
    pub(super) fn reanalyse(&self, analysis: &Analysis) -> Result<()> {
        let connection = self.sqlite().connection();
        let (_, effects) =
            self.prepare_parts(&analysis.text, &analysis.parts, |sql| connection.prepare(sql))?;
        let commands = analysis.parts.len() - analysis.first_command();
        analysis.footprint.set(Footprint::of(&effects, commands, self.engine.capture()));
        analysis.effects.replace(effects);
        analysis.checked.set(self.engine.plan_epoch());
        Ok(())
    }

    fn prepare_parts<S>(
        &self,
        text: &str,
        parts: &[Part],
        mut prepare: impl FnMut(&str) -> rusqlite::Result<S>,
    ) -> Result<(Vec<S>, Effects)> {
        let mut prepare_all = || {
            self.hooks.effects_of(|| {
                parts.iter().map(|part| prepare(&part.sql).map_err(|error| (error, part))).collect()
            })
        };
        let outcome = match prepare_all() {
            (Err((error, _)), _) if self.refresh_schema_after(&error) => prepare_all(),
            outcome => outcome,
        };
        match outcome {
            (Ok(prepared), effects) => Ok((prepared, effects)),
            (Err((error, part)), _) => Err(explained(&self.engine.schema, error, text, part)),
        }
    }
}
