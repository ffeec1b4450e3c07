//! Turns our data commands and blocks into SQL.

use super::Session;
use super::analysis::{Kind, Part};
use super::subscriptions::RECEIVED;
use crate::compile::standalone_sql;
use crate::error::{Error, Result};
use crate::syntax::ast::{self, CommandKind};
use crate::syntax::subscription::RequestVerb;
use crate::syntax::{Parameter, Parsed, Place};

/// A query that receives a statement's parameters, and gives each one's index and value. Each comes
/// once, in order of first use, and so is numbered as in the statement itself.
pub fn carrier_sql(text: &str, parameters: &[Parameter]) -> Option<String> {
    let mut seen = hashbrown::HashSet::new();
    let firsts = parameters.iter().filter(|parameter| seen.insert(parameter.index));
    let row =
        |Parameter { at, index }: &Parameter| format!("({index}, {})", &text[at.start..at.end]);
    let rows: Vec<_> = firsts.map(row).collect();
    (!rows.is_empty()).then(|| format!("values {}", rows.join(", ")))
}

/// The part that receives the parameters.
fn carrier(text: &str, parameters: &[Parameter]) -> Option<Part> {
    Some(Part { sql: carrier_sql(text, parameters)?.into(), at: Some(parameters.first()?.at) })
}

/// A piece of a statement, with each parameter spelled by its index in the whole.
fn numbered(text: &str, at: Place, parameters: &[Parameter]) -> String {
    let (mut sql, mut from) = (String::new(), at.start);
    let first = parameters.partition_point(|parameter| parameter.at.start < at.start);
    for parameter in parameters[first..].iter().take_while(|parameter| parameter.at.end <= at.end) {
        sql += &format!("{}?{}", &text[from..parameter.at.start], parameter.index);
        from = parameter.at.end;
    }
    sql + &text[from..at.end]
}

impl Session {
    pub(super) fn translate(
        &self,
        text: &str,
        Parsed { statement, parameters }: Parsed,
    ) -> Result<(Kind, Vec<Part>)> {
        let has_parameters = !parameters.is_empty();
        let mut parts = Vec::from_iter(carrier(text, &parameters));
        let commands = match statement {
            ast::Statement::Transition(commands) => commands,
            ast::Statement::Request(request) => {
                let row = |at| format!("({})", numbered(text, at, &parameters));
                let rows: Vec<_> = request.evaluated().map(row).collect();
                let values = if rows.is_empty() { "(null)".to_owned() } else { rows.join(", ") };
                let at = request.evaluated().next();
                parts.push(Part { sql: format!("values {values}").into(), at });
                if request.verb == RequestVerb::Receive {
                    parts.push(Part { sql: RECEIVED.into(), at: None });
                }
                return Ok((Kind::Request { request, has_parameters }, parts));
            }
            _ if let Some(parameter) = parameters.first() => {
                return Err(Error::syntax("only data commands can have parameters", parameter.at));
            }
            _ => return Ok((Kind::Directive(Box::new(statement)), Vec::new())),
        };
        let translate = |command: &ast::Command| -> Result<Part> {
            let sql = match command.kind {
                CommandKind::Sql => numbered(text, command.at, &parameters),
                _ => standalone_sql(&self.engine.schema, command, text)?,
            };
            Ok(Part { sql: sql.into(), at: Some(command.at) })
        };
        let all = || commands.iter().map(translate).collect::<Result<Vec<_>>>();
        let needs_schema = commands.iter().any(|command| !matches!(command.kind, CommandKind::Sql));
        let writes =
            commands.iter().any(|command| !matches!(command.kind, CommandKind::Retrieve(_)));
        parts.extend(if needs_schema { self.with_current_schema(writes, all)? } else { all()? });
        Ok((Kind::Commands { has_parameters }, parts))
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
