//! Random conditions. They are made as text, with few parentheses, because how the operators
//! group is part of what is tested.

use crate::tables::{Dice, T, Table};

const COMPARISONS: &[&str] =
    &["=", "=", "=", "==", "!=", "<>", "<", "<=", ">", ">=", "is", "is not"];

#[rustfmt::skip]
const OPERATORS: &[&str] = &[
    "||", "||", "*", "/", "%", "+", "-", "&", "|", "<<", ">>", "and", "or", "like", "not like", "glob",
    "not glob", "is distinct from", "is not distinct from",
];

const CASTS: &[&str] = &["integer", "real", "text", "numeric", "blob"];

pub struct ConditionMaker<'a> {
    pub dice: &'a mut Dice,
    pub tables: &'a [&'a Table],
    /// Whether `previous t.…` may appear. Bare column names then do not.
    pub previous: bool,
}

impl ConditionMaker<'_> {
    pub fn condition(&mut self) -> String {
        match self.dice.below(10) {
            0..4 => self.simple_test(),
            4..6 => {
                let connective = self.dice.pick(&["and", "and", "or", "and not"]);
                format!("{} {connective} {}", self.simple_test(), self.simple_test())
            }
            6 => format!("{} and {}", self.simple_test(), self.chain(1)),
            _ => self.chain(2),
        }
    }

    /// A column, perhaps dressed in what changes its affinity or its collation.
    pub fn dressed_column(&mut self, table: &Table) -> String {
        let column = self.column_of(table);
        match self.dice.below(16) {
            0 => format!("+{column}"),
            1 => format!("({column})"),
            2 => format!("cast({column} as {})", self.dice.pick(CASTS)),
            3 | 4 => format!("{column} collate {}", self.dice.collation()),
            _ => column,
        }
    }

    fn column_of(&mut self, table: &Table) -> String {
        let column = if self.dice.chance(8) { "id" } else { self.dice.pick(&table.columns) };
        match self.dice.below(6) {
            0..3 if self.previous && table.name == T.name => format!("previous t.{column}"),
            0 if !self.previous && column != "id" => column.to_owned(),
            _ => format!("{}.{column}", table.name),
        }
    }

    fn constant(&mut self) -> String {
        let value = self.dice.value();
        match self.dice.below(16) {
            0 => format!("cast({value} as {})", self.dice.pick(CASTS)),
            1 => format!("{value} collate {}", self.dice.collation()),
            _ => value.to_owned(),
        }
    }

    /// The kind of test that a selection index, a hash or a SQLite index can serve.
    fn simple_test(&mut self) -> String {
        let first = usize::from(self.dice.chance(50)) % self.tables.len();
        let (table, other_table) = (self.tables[first], self.tables[self.tables.len() - 1 - first]);
        let column = self.dressed_column(table);
        let join_percent = if self.tables.len() > 1 { 70 } else { 15 };
        let mut other = || match self.dice.chance(join_percent) {
            true => self.dressed_column(other_table),
            false => self.constant(),
        };
        let (one, two) = (other(), other());
        let not = if self.dice.chance(25) { "not " } else { "" };
        match self.dice.below(12) {
            0 => format!("{column} {not}between {one} and {two}"),
            1 => format!("{column} {not}in ({one}, {two}, {})", self.constant()),
            2 => format!("{column} {not}in ({one})"),
            3..6 => format!("{one} {} {column}", self.dice.pick(COMPARISONS)),
            _ => format!("{column} {} {one}", self.dice.pick(COMPARISONS)),
        }
    }

    /// Operands and operators in a row. SQLite may find the result malformed.
    fn chain(&mut self, depth: u8) -> String {
        let mut text = self.operand(depth, true);
        for _ in 0..=self.dice.below(depth + 2) {
            text = format!("{text} {}", self.continuation(depth));
        }
        text
    }

    fn continuation(&mut self, depth: u8) -> String {
        let not = if self.dice.chance(30) { "not " } else { "" };
        match self.dice.below(16) {
            0 => format!("{not}between {} and {}", self.inner(depth), self.operand(depth, true)),
            1 => format!("{not}in ({}, {})", self.inner(depth), self.inner(depth)),
            2 => {
                let tests = ["isnull", "notnull", "not null", "is true", "is not false", "in ()"];
                self.dice.pick(&tests).to_owned()
            }
            3 => format!("collate {}", self.dice.collation()),
            4..9 => format!("{} {}", self.dice.pick(COMPARISONS), self.operand(depth, true)),
            _ => {
                let operator = self.dice.pick(OPERATORS);
                format!("{operator} {}", self.operand(depth, operator != "||"))
            }
        }
    }

    fn inner(&mut self, depth: u8) -> String {
        if depth > 0 && self.dice.chance(50) {
            self.chain(depth - 1)
        } else {
            self.operand(0, true)
        }
    }

    /// `may_be_json` is false after `||`, where `->>` would be applied to malformed JSON.
    fn operand(&mut self, depth: u8, may_be_json: bool) -> String {
        let table = self.dice.pick(self.tables);
        match self.dice.below(if depth == 0 { 16 } else { 22 }) {
            0 | 1 => {
                let prefix = self.dice.pick(&["-", "-", "+", "~", "not"]);
                format!("{prefix} {}", self.operand(depth, may_be_json))
            }
            2 if may_be_json => {
                let step =
                    self.dice.pick(&["->> '$.p'", "->> 'p'", "->> 1", "->> '$'", "-> '$.p'"]);
                format!("{}.{} {step}", table.name, table.json)
            }
            2..10 => self.column_of(table),
            10..16 => self.dice.value().to_owned(),
            16 | 17 => format!("({})", self.chain(depth - 1)),
            18 => format!("cast({} as {})", self.inner(depth), self.dice.pick(CASTS)),
            19 => self.case(depth),
            20 => format!("({} like {} escape 'a')", self.column_of(table), self.dice.value()),
            _ => self.call(depth),
        }
    }

    fn case(&mut self, depth: u8) -> String {
        let subject = if self.dice.chance(50) { self.inner(depth) } else { String::new() };
        let otherwise = self.dice.chance(60).then(|| format!("else {}", self.inner(depth)));
        let (test, result) = (self.inner(depth), self.inner(depth));
        format!("case {subject} when {test} then {result} {} end", otherwise.unwrap_or_default())
    }

    fn call(&mut self, depth: u8) -> String {
        let argument = self.inner(depth);
        if self.dice.chance(50) {
            format!(
                "{}({argument})",
                self.dice.pick(&["length", "lower", "typeof", "likely", "trim"])
            )
        } else {
            let function = self.dice.pick(&["coalesce", "nullif", "min", "max", "ifnull", "instr"]);
            format!("{function}({argument}, {})", self.inner(depth))
        }
    }
}
