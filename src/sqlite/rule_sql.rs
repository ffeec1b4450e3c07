//! The SQL in rules' plans, and each connection's prepared statements for it.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;
use std::sync::{Arc, Weak};

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_128;

use super::{Sql, Sqlite};

/// A statement that comes from a rule, and belongs to no connection. SQLite allows it what it
/// allows a trigger.
#[derive(Clone, Debug)]
pub struct RuleSql {
    text: Arc<str>,
    digest: u128,
}

/// One for each text, so that rules which differ only in constants share it.
#[derive(Default)]
pub(super) struct Statements(RefCell<HashTable<Statement>>);

struct Statement {
    digest: u128,
    /// The statement may be finalised once the plan that first asked for it is gone.
    source: Weak<str>,
    sql: Rc<Sql>,
}

impl RuleSql {
    pub fn new(text: &str) -> Self {
        Self { text: text.into(), digest: xxh3_128(text.as_bytes()) }
    }

    pub fn text(&self) -> &str {
        &self.text
    }
}

impl PartialEq for RuleSql {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl Eq for RuleSql {}

impl Hash for RuleSql {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest.hash(state);
    }
}

impl Sqlite {
    /// This connection's statement for some SQL of a plan.
    #[inline]
    pub fn statement(&self, sql: &RuleSql) -> Rc<Sql> {
        let statements = self.of_rules.0.borrow();
        if let Some(known) = statements.find(sql.digest as u64, |it| it.digest == sql.digest) {
            debug_assert_eq!(known.sql.text(), sql.text());
            return Rc::clone(&known.sql);
        }
        drop(statements);
        self.add_statement(sql)
    }

    #[cold]
    fn add_statement(&self, RuleSql { text, digest }: &RuleSql) -> Rc<Sql> {
        let mut statements = self.of_rules.0.borrow_mut();
        let hash = |statement: &Statement| statement.digest as u64;
        if statements.len() == statements.capacity() {
            statements.retain(|statement| statement.source.strong_count() > 0);
            let live = statements.len();
            statements.reserve(live / 2, hash);
        }
        let sql = Rc::new(Sql::from_schema(Rc::clone(&self.connection), Rc::from(&**text)));
        let sql = self.lookaside.offer(sql);
        let statement =
            Statement { digest: *digest, source: Arc::downgrade(text), sql: Rc::clone(&sql) };
        statements.insert_unique(hash(&statement), statement, hash);
        sql
    }
}
