//! Turns our data commands and blocks into SQL.

use super::Session;
use super::analysis::{Kind, Part};
use crate::compile::standalone_sql;
use crate::error::{Error, Result};
use crate::syntax::ast::{self, CommandKind};
use crate::syntax::{Parsed, Place};

impl Session {
    pub(super) fn translate(
        &self,
        text: &str,
        Parsed { statement, parameters }: Parsed,
    ) -> Result<(Kind, Vec<Part>)> {
        let ast::Statement::Transition(commands) = statement else {
            return match parameters.first() {
                Some(parameter) => {
                    Err(Error::syntax("only data commands can have parameters", parameter.at))
                }
                None => Ok((Kind::Directive(Box::new(statement)), Vec::new())),
            };
        };
        let spelled = |at: Place| &text[at.start..at.end];
        let mut parts = Vec::new();
        if !parameters.is_empty() {
            // Each parameter once, in order of first use, is numbered as in the statement itself.
            let mut seen = hashbrown::HashSet::new();
            let firsts = parameters.iter().filter(|parameter| seen.insert(parameter.index));
            let rows: Vec<_> = firsts
                .map(|parameter| format!("({}, {})", parameter.index, spelled(parameter.at)))
                .collect();
            parts.push(Part {
                sql: format!("values {}", rows.join(", ")).into(),
                at: Some(parameters[0].at),
            });
        }
        let translate = |command: &ast::Command| -> Result<Part> {
            let mut sql = String::new();
            let mut from = command.at.start;
            if matches!(command.kind, CommandKind::Sql) {
                let first =
                    parameters.partition_point(|parameter| parameter.at.start < command.at.start);
                for parameter in parameters[first..]
                    .iter()
                    .take_while(|parameter| parameter.at.end <= command.at.end)
                {
                    sql += &format!("{}?{}", &text[from..parameter.at.start], parameter.index);
                    from = parameter.at.end;
                }
                sql += &text[from..command.at.end];
            } else {
                sql = standalone_sql(&self.engine.schema, command, text)?;
            }
            Ok(Part { sql: sql.into(), at: Some(command.at) })
        };
        let all = || commands.iter().map(translate).collect::<Result<Vec<_>>>();
        let needs_schema = commands.iter().any(|command| !matches!(command.kind, CommandKind::Sql));
        let writes =
            commands.iter().any(|command| !matches!(command.kind, CommandKind::Retrieve(_)));
        parts.extend(if needs_schema { self.with_current_schema(writes, all)? } else { all()? });
        Ok((Kind::Commands { has_parameters: !parameters.is_empty() }, parts))
    }

    /// Runs `translate` on the tables as they are now. A transaction that has only read would not
    /// wait for the write lock, so one that is about to write takes that lock first.
    fn with_current_schema<T>(&self, writes: bool, translate: impl Fn() -> Result<T>) -> Result<T> {
        self.recover()?;
        if self.file.is_current() {
            return translate();
        } else if writes && !self.sqlite().is_autocommit() && !self.sqlite().is_read_only()? {
            self.sqlite().lock_for_writing()?;
        }
        match self.reading(&translate) {
            // The user's tables stay readable.
            Err(error) if matches!(error.kind(), crate::ErrorKind::Catalog(_)) => {
                self.engine.schema.forget_all();
                translate()
            }
            result => result,
        }
    }
}
