//! Ariel's reports, laid out as `ariel.h` declares them.

use std::any::Any;
use std::ffi::{c_char, c_int};
use std::ptr::null;

use ariel::rusqlite::ffi;
use ariel::{Edit, LiveChange, LiveRows, Row, Value, ValueRef};

#[repr(C)]
pub struct Field {
    name: *const c_char,
    kind: c_int,
    integer: i64,
    real: f64,
    bytes: *const c_char,
    length: usize,
}

/// A pointer and a count, side by side.
#[repr(C)]
struct List<T>(*const T, usize);

#[repr(C)]
pub struct Record {
    name: *const c_char,
    fields: List<Field>,
}

#[repr(C)]
struct Match {
    rows: List<Record>,
    previous: List<Record>,
}

#[repr(C)]
pub struct Abort {
    rule: *const c_char,
    message: *const c_char,
    matches: List<Match>,
    total: usize,
    /// C does not see this.
    storage: Storage,
}

#[repr(C)]
struct LiveEdit {
    inserts: c_int,
    index: usize,
    row: Record,
}

#[repr(C)]
pub struct Change {
    added: List<Record>,
    removed: List<Record>,
    edits: List<LiveEdit>,
}

/// Owns what the views point to.
#[derive(Default)]
pub struct Storage(Vec<Box<dyn Any>>);

impl Storage {
    fn list<T: 'static>(&mut self, items: Vec<T>) -> List<T> {
        let list = List(items.as_ptr(), items.len());
        self.0.push(Box::new(items));
        list
    }

    pub fn text(&mut self, bytes: impl AsRef<[u8]>) -> *const c_char {
        self.list([bytes.as_ref(), b"\0"].concat()).0.cast()
    }

    fn field(&mut self, name: &str, value: ValueRef<'_>) -> Field {
        let name = self.text(name);
        let absent =
            Field { name, kind: ffi::SQLITE_NULL, integer: 0, real: 0.0, bytes: null(), length: 0 };
        let (kind, bytes) = match value {
            ValueRef::Null => return absent,
            ValueRef::Integer(integer) => {
                return Field { kind: ffi::SQLITE_INTEGER, integer, ..absent };
            }
            ValueRef::Real(real) => return Field { kind: ffi::SQLITE_FLOAT, real, ..absent },
            ValueRef::Text(text) => (ffi::SQLITE_TEXT, text),
            ValueRef::Blob(blob) => (ffi::SQLITE_BLOB, blob),
        };
        Field { kind, bytes: self.text(bytes), length: bytes.len(), ..absent }
    }

    pub fn arguments(&mut self, procedure: &str, values: &[Value]) -> Record {
        let fields = values.iter().map(|value| self.field("", value.into())).collect();
        Record { name: self.text(procedure), fields: self.list(fields) }
    }

    pub fn record(&mut self, record: &ariel::Record) -> Record {
        let fields =
            record.fields.iter().map(|field| self.field(&field.name, (&field.value).into()));
        let fields = fields.collect();
        Record { name: self.text(&record.name), fields: self.list(fields) }
    }

    /// One of a live query's.
    pub fn row(&mut self, names: &[String], row: &Row<'_>) -> Record {
        let field = |(index, name): (usize, &String)| {
            self.field(name, row.get_ref(index).unwrap_or(ValueRef::Null))
        };
        let fields = names.iter().enumerate().map(field).collect();
        Record { name: self.text(""), fields: self.list(fields) }
    }

    fn rows(&mut self, rows: &LiveRows) -> List<Record> {
        let records = rows.iter().map(|row| self.row(rows.column_names(), &row)).collect();
        self.list(records)
    }

    pub fn change(&mut self, change: &LiveChange) -> Change {
        let (added, removed) = (change.added(), change.removed());
        let edit = |edit| match edit {
            Edit::Remove { index, row } => {
                LiveEdit { inserts: 0, index, row: self.row(removed.column_names(), &row) }
            }
            Edit::Insert { index, row } => {
                LiveEdit { inserts: 1, index, row: self.row(added.column_names(), &row) }
            }
        };
        let edits = change.edits().map(edit).collect();
        Change { added: self.rows(&added), removed: self.rows(&removed), edits: self.list(edits) }
    }

    fn records(&mut self, records: &[ariel::Record]) -> List<Record> {
        let records = records.iter().map(|record| self.record(record)).collect();
        self.list(records)
    }
}

impl From<&ariel::Abort> for Abort {
    fn from(abort: &ariel::Abort) -> Self {
        let mut storage = Storage::default();
        let mut matches = Vec::new();
        for found in &abort.matches {
            let rows = storage.records(&found.rows);
            matches.push(Match { rows, previous: storage.records(&found.previous) });
        }
        Self {
            rule: storage.text(&abort.rule),
            message: abort.message.as_ref().map_or(null(), |message| storage.text(message)),
            matches: storage.list(matches),
            total: abort.match_count,
            storage,
        }
    }
}
