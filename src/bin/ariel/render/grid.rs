//! The aligned modes, which must see every row before they print one.

use ariel::ValueRef;
use unicode_width::UnicodeWidthStr;

use crate::error::Result;
use crate::interrupt;
use crate::output::Output;
use crate::terminal::printable;

const TAB_STOP: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Frame {
    Box,
    Table,
    Markdown,
    Column,
}

/// What is drawn before, between and after the cells of one line, and what pads them.
#[derive(Clone, Copy)]
struct Stroke {
    left: &'static str,
    between: &'static str,
    right: &'static str,
    fill: &'static str,
}

struct Strokes {
    top: Option<Stroke>,
    text: Stroke,
    divider: Stroke,
    bottom: Option<Stroke>,
}

impl Frame {
    fn strokes(self) -> Strokes {
        let stroke = |left, between, right, fill| Stroke { left, between, right, fill };
        let bars = stroke("| ", " | ", " |", " ");
        let crosses = stroke("+-", "-+-", "-+", "-");
        match self {
            Self::Box => Strokes {
                top: Some(stroke("┌─", "─┬─", "─┐", "─")),
                text: stroke("│ ", " │ ", " │", " "),
                divider: stroke("├─", "─┼─", "─┤", "─"),
                bottom: Some(stroke("└─", "─┴─", "─┘", "─")),
            },
            Self::Table => {
                Strokes { top: Some(crosses), text: bars, divider: crosses, bottom: Some(crosses) }
            }
            Self::Markdown => Strokes {
                top: None,
                text: bars,
                divider: stroke("|-", "-|-", "-|", "-"),
                bottom: None,
            },
            Self::Column => Strokes {
                top: None,
                text: stroke("", "  ", "", " "),
                divider: stroke("", "  ", "", "-"),
                bottom: None,
            },
        }
    }

    /// `text` as printable lines with no tabs.
    fn cell(self, text: &str) -> String {
        let text = text.replace("\r\n", "\n");
        let text = expand_tabs(&printable(&text));
        if self != Self::Markdown {
            return text;
        }
        text.replace('\\', "\\\\").replace('|', "\\|").replace('<', "\\<").replace('\n', "<br>")
    }
}

fn expand_tabs(text: &str) -> String {
    let mut expanded = String::with_capacity(text.len());
    let mut column = 0;
    for piece in text.split_inclusive(['\t', '\n']) {
        if let Some(before) = piece.strip_suffix('\t') {
            let padding = TAB_STOP - (column + before.width()) % TAB_STOP;
            expanded += before;
            expanded += &" ".repeat(padding);
            column += before.width() + padding;
        } else {
            expanded += piece;
            column = 0;
        }
    }
    expanded
}

pub struct Grid {
    frame: Frame,
    names: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Grid {
    pub fn new(frame: Frame, names: &[String]) -> Self {
        let names = names.iter().map(|name| frame.cell(&name.replace('\n', " "))).collect();
        Self { frame, names, rows: Vec::new() }
    }

    pub fn push(&mut self, values: &[ValueRef<'_>], null: &str) {
        let cell = |&value| self.frame.cell(&String::from_utf8_lossy(&super::plain(value, null)));
        self.rows.push(values.iter().map(cell).collect());
    }

    /// As in sqlite3, only [`Frame::Column`] can do without headers.
    pub fn print(&self, headers: bool, output: &mut Output) -> Result<()> {
        let Strokes { top, text, divider, bottom } = self.frame.strokes();
        let widths = self.widths();
        let rule = |stroke| draw(stroke, &widths, std::iter::repeat(""));
        let is_bare = self.frame == Frame::Column;

        if let Some(top) = top {
            output.line(rule(top))?;
        }
        if headers || !is_bare {
            let centre = |(name, width): (&String, &usize)| {
                " ".repeat(if is_bare { 0 } else { (width - name.width()) / 2 }) + name
            };
            let names: Vec<_> = self.names.iter().zip(&widths).map(centre).collect();
            output.line(draw(text, &widths, names.iter().map(String::as_str)))?;
            output.line(rule(divider))?;
        }
        let has_tall_rows = self.rows.iter().flatten().any(|cell| cell.contains('\n'));
        for (index, row) in self.rows.iter().enumerate() {
            interrupt::check()?;
            if has_tall_rows && index > 0 {
                output.line(if is_bare { String::new() } else { rule(divider) })?;
            }
            let height = row.iter().map(|cell| cell.lines().count()).fold(1, usize::max);
            let mut cells: Vec<_> = row.iter().map(|cell| cell.lines()).collect();
            for _ in 0..height {
                let pieces = cells.iter_mut().map(|lines| lines.next().unwrap_or(""));
                output.line(draw(text, &widths, pieces))?;
            }
        }
        bottom.map_or(Ok(()), |bottom| output.line(rule(bottom)))
    }

    fn widths(&self) -> Vec<usize> {
        let mut widths: Vec<_> = self.names.iter().map(|name| name.width()).collect();
        for row in &self.rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.lines().map(UnicodeWidthStr::width).fold(*width, usize::max);
            }
        }
        widths
    }
}

fn draw<'a>(stroke: Stroke, widths: &[usize], cells: impl Iterator<Item = &'a str>) -> String {
    let mut line = stroke.left.to_owned();
    for (index, (width, cell)) in widths.iter().zip(cells).enumerate() {
        if index > 0 {
            line += stroke.between;
        }
        line += cell;
        line += &stroke.fill.repeat(width.saturating_sub(cell.width()));
    }
    line + stroke.right
}
