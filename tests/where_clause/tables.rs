//! Two tables with random types, collations and indexes, and awkward values to fill them.

use fastrand::Rng;

/// Literals that sit on the edges of SQLite's conversions and comparisons.
#[rustfmt::skip]
const VALUES: &[&[&str]] = &[
    &["null", "0", "1", "2", "-1", "10", "1.0", "1.5", "-0.0", "2.0", "'1'", "'2'", "'10'", "'1.0'"],
    &["null", "1", "'1'", "' 1'", "'1 '", "'01'", "'1e0'", "'1x'", "'+1'", "'0x1'", "x'31'", "''"],
    &["null", "'a'", "'A'", "'a '", "'A  '", "'ab'", "'aB'", "'B'", "'b'", "'_'", "'a%'", "'a*'", "''"],
    &["'é'", "'É'", "'z'", "'ā'", "'ÿ'", "'￮'", "'😀'", "'a'", "x''", "x'61'", "x'6100'", "x'0062'"],
    &[
        "9007199254740992", "9007199254740993", "9007199254740992.0", "9007199254740994.0",
        "'9007199254740993'", "'9007199254740993.0'", "-9007199254740993", "9223372036854775807",
        "9223372036854775808", "-9223372036854775808", "'9223372036854775808'", "1e999", "1e-320",
    ],
];

const JSON: &[&str] = &[
    "null",
    "'1'",
    "'\"a\"'",
    "'[1, \"1\"]'",
    r#"'{"p": 1}'"#,
    r#"'{"p": "A"}'"#,
    r#"'{"p": 1.5}'"#,
];

/// No `DECIMAL`, `MONEY` or `NUMERIC(p, s)`: those have arithmetic of their own.
const TYPES: &[&str] =
    &["integer", "int", "real", "text", "text", "varchar(9)", "numeric", "blob", ""];

/// The last is the application's own.
const COLLATIONS: &[&str] = &["binary", "nocase", "nocase", "rtrim", "backwards"];

pub struct Table {
    pub name: &'static str,
    pub columns: [&'static str; 3],
    /// Holds only NULL or well-formed JSON.
    pub json: &'static str,
}

pub const T: Table = Table { name: "t", columns: ["a", "b", "c"], json: "j" };
pub const U: Table = Table { name: "u", columns: ["x", "y", "z"], json: "w" };

/// The random choices of one case.
pub struct Dice {
    rng: Rng,
    /// Most values come from one family, so that they often compare equal, or nearly.
    family: &'static [&'static str],
    pub own_collation: bool,
}

impl Dice {
    pub fn new(seed: u64) -> Dice {
        let mut rng = Rng::with_seed(seed);
        Dice { family: VALUES[rng.usize(..VALUES.len())], own_collation: rng.u8(..3) == 0, rng }
    }

    pub fn below(&mut self, limit: u8) -> u8 {
        self.rng.u8(..limit)
    }

    pub fn chance(&mut self, percent: u8) -> bool {
        self.below(100) < percent
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    pub fn collation(&mut self) -> &'static str {
        self.pick(&COLLATIONS[..COLLATIONS.len() - usize::from(!self.own_collation)])
    }

    pub fn value(&mut self) -> &'static str {
        let family = if self.chance(80) { self.family } else { self.pick(VALUES) };
        self.pick(family)
    }

    /// The part of `CREATE TABLE` after the name. `step` tells which statement last wrote a row.
    pub fn layout(&mut self, table: &Table) -> String {
        let columns = table.columns.map(|column| {
            let collation = self.chance(45).then(|| format!(" collate {}", self.collation()));
            format!("{column} {}{}", self.pick(TYPES), collation.unwrap_or_default())
        });
        let option = if self.chance(25) { " without rowid" } else { "" };
        let (columns, json) = (columns.join(", "), table.json);
        format!("(id integer primary key, {columns}, {json} text, step int){option}")
    }

    pub fn indexes(&mut self, table: &Table) -> Vec<String> {
        let index = |number| {
            let (column, other) = (self.pick(&table.columns), self.pick(&table.columns));
            let key = match self.below(8) {
                0 => format!("({column} collate {})", self.collation()),
                1 => format!("({column} desc, {other})"),
                2 => format!("({column}) where {other} is not null"),
                _ => format!("({column})"),
            };
            format!("create index {0}_{number} on {0}{key}", table.name)
        };
        (0..3).map(index).collect()
    }

    pub fn insert(&mut self, table: &Table, ids: std::ops::Range<usize>, step: usize) -> String {
        let row = |id| {
            let values = table.columns.map(|_| self.value()).join(", ");
            format!("({id}, {values}, {}, {step})", self.pick(JSON))
        };
        format!("insert into {} values {}", table.name, ids.map(row).collect::<Vec<_>>().join(", "))
    }

    pub fn update(&mut self, table: &Table, step: usize) -> String {
        let (column, other) = (self.pick(&table.columns), self.pick(&table.columns));
        let value = if self.chance(50) { self.value() } else { other };
        format!("update {} set {column} = {value}, step = {step} where id % 3 != 0", table.name)
    }
}
