//! Window definitions: their syntax tree, and their parser. sqlparser's lacks `exclude`.

use super::ast::{Expr, Name, Order};
use super::cursor::Cursor;
use super::lower::Quoting;
use crate::error::Result;

/// What follows `over`.
#[derive(Clone, Debug)]
pub enum Over {
    Named(Name),
    Defined(Box<Window>),
}

/// One term of a `window` clause.
#[derive(Clone, Debug)]
pub struct NamedWindow {
    pub name: Name,
    pub window: Window,
}

#[derive(Clone, Debug, Default)]
pub struct Window {
    /// The named window that it extends.
    pub base: Option<Name>,
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<Order>,
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub unit: FrameUnit,
    pub start: FrameBound,
    pub end: FrameBound,
    pub exclude: Exclude,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FrameUnit {
    Rows,
    Range,
    Groups,
}

#[derive(Clone, Debug)]
pub enum FrameBound {
    UnboundedPreceding,
    Preceding(Expr),
    CurrentRow,
    Following(Expr),
    UnboundedFollowing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exclude {
    NoOthers,
    CurrentRow,
    Group,
    Ties,
}

impl FrameUnit {
    const ALL: [Self; 3] = [Self::Rows, Self::Range, Self::Groups];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Rows => "rows",
            Self::Range => "range",
            Self::Groups => "groups",
        }
    }
}

impl Exclude {
    const ALL: [Self; 4] = [Self::NoOthers, Self::CurrentRow, Self::Group, Self::Ties];

    pub fn keywords(self) -> &'static str {
        match self {
            Self::NoOthers => "no others",
            Self::CurrentRow => "current row",
            Self::Group => "group",
            Self::Ties => "ties",
        }
    }
}

impl Frame {
    /// As it ends a window in SQL, given its bounds in SQL. It leaves out `exclude no others`, since
    /// given any such clause SQLite reads the whole frame for each row.
    pub fn sql(&self, start: &str, end: &str) -> String {
        let between = format!(" {} between {start} and {end}", self.unit.keyword());
        match self.exclude {
            Exclude::NoOthers => between,
            exclude => format!("{between} exclude {}", exclude.keywords()),
        }
    }
}

impl Window {
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        let bounds = self.frame.iter().flat_map(|frame| [&frame.start, &frame.end]);
        let offsets = bounds.filter_map(|bound| match bound {
            FrameBound::Preceding(offset) | FrameBound::Following(offset) => Some(offset),
            _ => None,
        });
        self.partition_by.iter().chain(self.order_by.iter().map(|order| &order.expr)).chain(offsets)
    }
}

impl Over {
    /// The window, if it is defined in place.
    pub fn definition(&self) -> Option<&Window> {
        match self {
            Self::Named(_) => None,
            Self::Defined(window) => Some(window),
        }
    }
}

impl Cursor<'_> {
    /// A window's definition, with its parentheses.
    pub fn window(&mut self, quoting: Quoting) -> Result<Window> {
        let mut window = Window::default();
        self.expect("(")?;
        if !self.peek().is_any(&["partition", "order", "rows", "range", "groups", ")"]) {
            window.base = Some(self.name("a window")?);
        }
        if self.eat("partition by") {
            window.partition_by = self.list(|cursor| cursor.expr(quoting))?;
        }
        if self.eat("order by") {
            window.order_by = self.list(|cursor| cursor.order_term(quoting))?;
        }
        if let Some(unit) = FrameUnit::ALL.into_iter().find(|unit| self.eat(unit.keyword())) {
            window.frame = Some(self.frame(unit, quoting)?);
        }
        self.expect(")")?;
        Ok(window)
    }

    fn frame(&mut self, unit: FrameUnit, quoting: Quoting) -> Result<Frame> {
        let has_end = self.eat("between");
        let start = self.frame_bound(quoting)?;
        let mut end = FrameBound::CurrentRow;
        if has_end {
            self.expect("and")?;
            end = self.frame_bound(quoting)?;
        }
        let mut exclude = Exclude::NoOthers;
        if self.eat("exclude") {
            let found = Exclude::ALL.into_iter().find(|exclude| self.eat(exclude.keywords()));
            exclude =
                found.ok_or_else(|| self.expected("no others, current row, group or ties"))?;
        }
        Ok(Frame { unit, start, end, exclude })
    }

    fn frame_bound(&mut self, quoting: Quoting) -> Result<FrameBound> {
        if self.eat("unbounded preceding") {
            return Ok(FrameBound::UnboundedPreceding);
        } else if self.eat("unbounded following") {
            return Ok(FrameBound::UnboundedFollowing);
        } else if self.eat("current row") {
            return Ok(FrameBound::CurrentRow);
        }
        let offset = self.expr(quoting)?;
        if self.eat("preceding") {
            Ok(FrameBound::Preceding(offset))
        } else if self.eat("following") {
            Ok(FrameBound::Following(offset))
        } else {
            Err(self.expected("preceding or following"))
        }
    }
}
