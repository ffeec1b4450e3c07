//! What compiling notes about a rule on its way, besides the plan's own parts.

use std::cell::RefCell;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Reference;
use crate::catalog::{Table, TableId};
use crate::plan::ColumnRead;
use crate::syntax::ast::{Call, Name};

#[derive(Default)]
pub struct Findings {
    /// Every table and view that the rule names.
    pub mentions: SmallVec<[TableId; 2]>,
    pub reads: Vec<ColumnRead>,
    /// Whether some expression names a rowid, and not a column that stands for one.
    pub reads_rowid: bool,
    pub volatile_calls: usize,
    /// The function of the latest volatile call.
    pub last_volatile: Option<Name>,
    /// Whether that call reads `'now'` or the like.
    pub reads_time_of_day: bool,
    /// Whether any such call reads that, or `clock()`.
    pub has_read_time: bool,
    /// What makes the condition depend on chance or on the time of day.
    pub unwatched_input: Option<String>,
    /// A function that the connection lacks, and that was let pass.
    pub lacking_function: RefCell<Option<Box<str>>>,
    pub warnings: Vec<String>,
    /// Set if the caller wants to know what each name means.
    pub references: Option<RefCell<Vec<Reference>>>,
}

impl Findings {
    /// Notes that the plan needs a column's values.
    pub fn read(&mut self, table: &Arc<Table>, column: usize) {
        let read = ColumnRead { table: Arc::clone(table), column };
        if !self.reads.contains(&read) {
            self.reads.push(read);
        }
    }

    pub fn read_all(&mut self, table: &Arc<Table>) {
        for column in 0..table.columns.len() {
            self.read(table, column);
        }
    }

    pub fn note_volatile(&mut self, call: &Call, in_condition: bool) {
        self.volatile_calls += 1;
        self.last_volatile = Some(call.name.clone());
        let name = call.name.text.to_ascii_lowercase();
        self.reads_time_of_day = call.reads_now() || name.starts_with("current_");
        self.has_read_time |= self.reads_time_of_day || name == "clock";
        let input = match name.as_str() {
            _ if call.reads_now() => "reads 'now'".to_owned(),
            "current_time" | "current_date" | "current_timestamp" => format!("reads {name}"),
            "random" | "randomblob" | "clock" => format!("calls {name}()"),
            _ => return,
        };
        if in_condition {
            self.unwatched_input.get_or_insert(input);
        }
    }
}
