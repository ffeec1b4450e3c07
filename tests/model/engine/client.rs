//! A connection, through the Rust API or through SQLite's C API.

use std::path::Path;
use std::sync::Arc;

use ariel::{AlphaPolicy, Database, Value};

/// How a program is run, which must make no difference to its outcome.
#[derive(Clone, Copy, Debug)]
pub struct Setting {
    pub policy: AlphaPolicy,
    pub facade: Facade,
}

#[derive(Clone, Copy, Debug)]
pub enum Facade {
    Rust,
    #[cfg(feature = "drivers")]
    C,
}

pub type Interrupt = Arc<dyn Fn() + Send + Sync>;

pub trait Client {
    /// Runs one statement, which stays prepared, and gives the number of rows that it changed.
    fn execute(&self, sql: &str) -> ariel::Result<usize>;

    fn execute_batch(&self, script: &str) -> ariel::Result<()>;

    fn rows(&self, sql: &str) -> ariel::Result<Vec<Vec<Value>>>;

    fn is_autocommit(&self) -> bool;

    fn interrupt(&self) -> Interrupt;

    /// SQLite's own, if the application may use it.
    #[cfg(feature = "drivers")]
    fn handle(&self) -> Option<*mut ariel::rusqlite::ffi::sqlite3> {
        None
    }

    fn configure(&self, work: &dyn Fn(&Database) -> ariel::Result<()>) -> ariel::Result<()>;
}

impl Setting {
    /// The policies take turns, and so do the facades.
    pub fn of(seed: u64) -> Self {
        let policies = [AlphaPolicy::Auto, AlphaPolicy::Stored, AlphaPolicy::Virtual];
        let facades = [
            Facade::Rust,
            #[cfg(feature = "drivers")]
            Facade::C,
        ];
        let seed = seed as usize;
        Self { policy: policies[seed % policies.len()], facade: facades[seed % facades.len()] }
    }
}

impl Facade {
    pub fn open(self, path: &Path) -> ariel::Result<Box<dyn Client>> {
        Ok(match self {
            Self::Rust => Box::new(Database::open(path)?),
            #[cfg(feature = "drivers")]
            Self::C => {
                ariel::drivers::enable();
                Box::new(driver::Driver(ariel::rusqlite::Connection::open(path)?))
            }
        })
    }
}

/// A connection of plain SQLite.
pub fn open_plain(path: &Path) -> ariel::rusqlite::Result<ariel::rusqlite::Connection> {
    let open = || ariel::rusqlite::Connection::open(path);
    #[cfg(feature = "drivers")]
    let open = || ariel::drivers::without_rules(open);
    open()
}

impl Client for Database {
    fn execute(&self, sql: &str) -> ariel::Result<usize> {
        self.prepare_cached(sql)?.execute([])
    }

    fn execute_batch(&self, script: &str) -> ariel::Result<()> {
        self.execute_batch(script)
    }

    fn rows(&self, sql: &str) -> ariel::Result<Vec<Vec<Value>>> {
        let mut statement = self.prepare_cached(sql)?;
        let width = statement.column_count();
        statement.query_map([], |row| (0..width).map(|index| row.get(index)).collect())?.collect()
    }

    fn is_autocommit(&self) -> bool {
        self.is_autocommit()
    }

    fn interrupt(&self) -> Interrupt {
        let handle = self.get_interrupt_handle();
        Arc::new(move || handle.interrupt())
    }

    fn configure(&self, work: &dyn Fn(&Database) -> ariel::Result<()>) -> ariel::Result<()> {
        work(self)
    }
}

#[cfg(feature = "drivers")]
mod driver {
    use ariel::drivers::Handle;
    use ariel::rusqlite::fallible_iterator::FallibleIterator;
    use ariel::rusqlite::{self, Batch, Connection};

    use super::{Arc, Client, Database, Interrupt, Value};

    /// rusqlite, which knows nothing of rules.
    pub struct Driver(pub Connection);

    impl Driver {
        fn rules(&self) -> Handle<'_> {
            Handle::of(&self.0).expect("the connection runs rules")
        }

        /// Ariel's own error, if the driver was told exactly that.
        fn attempt<T>(&self, work: impl FnOnce() -> rusqlite::Result<T>) -> ariel::Result<T> {
            work().map_err(|seen| {
                let is_same = |own: &ariel::Error| own.message() == seen.to_string();
                self.rules().take_error().filter(is_same).unwrap_or_else(|| seen.into())
            })
        }
    }

    impl Client for Driver {
        fn execute(&self, sql: &str) -> ariel::Result<usize> {
            self.attempt(|| {
                let mut statement = self.0.prepare_cached(sql)?;
                statement.query([])?.map(|_| Ok(())).count()?;
                Ok(if statement.readonly() { 0 } else { self.0.changes() as usize })
            })
        }

        fn execute_batch(&self, script: &str) -> ariel::Result<()> {
            self.attempt(|| {
                let mut batch = Batch::new(&self.0, script);
                while let Some(mut statement) = batch.next()? {
                    statement.query([])?.map(|_| Ok(())).count()?;
                }
                Ok(())
            })
        }

        fn rows(&self, sql: &str) -> ariel::Result<Vec<Vec<Value>>> {
            self.attempt(|| {
                let mut statement = self.0.prepare_cached(sql)?;
                let width = statement.column_count();
                let rows = statement.query([])?;
                rows.map(|row| (0..width).map(|index| row.get(index)).collect()).collect()
            })
        }

        fn is_autocommit(&self) -> bool {
            self.0.is_autocommit()
        }

        #[allow(unsafe_code, reason = "rusqlite has no other way to give it")]
        fn handle(&self) -> Option<*mut rusqlite::ffi::sqlite3> {
            // SAFETY: it is not closed through this.
            Some(unsafe { self.0.handle() })
        }

        fn interrupt(&self) -> Interrupt {
            let handle = self.0.get_interrupt_handle();
            Arc::new(move || handle.interrupt())
        }

        fn configure(&self, work: &dyn Fn(&Database) -> ariel::Result<()>) -> ariel::Result<()> {
            self.rules().with(work)
        }
    }
}
