//! The statements of subscriptions.

use super::ast::{IfExists, Micros, Name};
use super::cursor::{Cursor, time_unit};
use super::lexer::{Kind, Place};
use super::lower::Quoting;
use crate::error::{Error, Result};

#[derive(Clone, Debug)]
pub struct CreateSubscription {
    pub name: Name,
    /// Empty for all.
    pub notices: Vec<Name>,
    pub attempts: Option<u64>,
    pub if_exists: IfExists,
    pub is_temporary: bool,
}

/// A worker's statement.
#[derive(Clone, Debug)]
pub struct Request {
    pub subscription: Name,
    pub verb: RequestVerb,
    /// Where the expressions lie that give the limit of a `receive`, or the ids.
    pub arguments: Vec<Place>,
    /// The lease, or the delay.
    pub duration: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RequestVerb {
    Receive,
    Acknowledge,
    Retry,
}

#[derive(Clone, Copy, Debug)]
pub enum Span {
    Fixed(Micros),
    Parameter { at: Place, unit: Micros },
}

impl Request {
    /// Where all that SQLite must evaluate lies: the arguments, and then a duration's parameter.
    pub fn evaluated(&self) -> impl Iterator<Item = Place> {
        let parameter = match self.duration {
            Some(Span::Parameter { at, .. }) => Some(at),
            _ => None,
        };
        self.arguments.iter().copied().chain(parameter)
    }
}

impl Cursor<'_> {
    /// After `create [temporary] subscription`.
    pub fn subscription(&mut self, is_temporary: bool) -> Result<CreateSubscription> {
        let if_exists = if self.eat("if not exists") { IfExists::Keep } else { IfExists::Fail };
        let name = self.name("the subscription's name")?;
        let notices = match self.eat("for") {
            true => self.list(|cursor| cursor.name("the name of a notice"))?,
            false => Vec::new(),
        };
        let at = self.peek().place();
        let attempts = self.eat("attempts").then(|| self.count()).transpose()?;
        if attempts == Some(0) {
            return Err(Error::syntax("a subscription needs at least 1 attempt", at));
        }
        Ok(CreateSubscription { name, notices, attempts, if_exists, is_temporary })
    }

    /// After the verb.
    pub fn request(&mut self, verb: RequestVerb) -> Result<Request> {
        if verb == RequestVerb::Receive {
            self.expect("from")?;
        }
        let subscription = self.name("the subscription's name")?;
        let arguments = match verb {
            RequestVerb::Receive if self.eat("limit") => vec![self.argument()?],
            RequestVerb::Receive => Vec::new(),
            _ => self.group(Self::argument)?,
        };
        let has_duration = match verb {
            RequestVerb::Receive => self.eat("lease"),
            RequestVerb::Retry => self.eat("after"),
            RequestVerb::Acknowledge => false,
        };
        let duration = has_duration.then(|| self.span()).transpose()?;
        Ok(Request { subscription, verb, arguments, duration })
    }

    fn argument(&mut self) -> Result<Place> {
        let first = self.index;
        // A list of ids is long, and mostly of single tokens.
        if self.ahead(1).is_any(&[",", ")"]) && !self.peek().is_any(&["(", ")", ","]) {
            self.index += 1;
        } else {
            self.expr(Quoting::Text)?;
        }
        Ok(self.place_from(first))
    }

    fn span(&mut self) -> Result<Span> {
        if self.peek().kind != Kind::Parameter {
            return self.duration().map(Span::Fixed);
        }
        let (at, unit) = (self.peek().place(), time_unit(&self.ahead(1)));
        self.index += 1 + usize::from(unit.is_some());
        Ok(Span::Parameter { at, unit: unit.unwrap_or(1_000_000) })
    }
}
