//! The file beside the database that holds the log.
//!
//! Each follower holds a shared lock on it, which the system releases if the process dies. Whoever
//! can lock it alone deletes it. Only Unix has one, as other systems' locks would stop the writers.

#[cfg(not(unix))]
pub use elsewhere::{LogFile, Membership};
#[cfg(unix)]
pub use unix::{LogFile, Membership};

/// How the file starts. A release that lays the log out differently changes it, and the file's name.
pub const MAGIC: &[u8; 16] = b"Ariel live log 1";

#[cfg(unix)]
mod unix {
    use std::fs::{self, File, Metadata, OpenOptions, Permissions};
    use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
    use std::time::Duration;

    use super::MAGIC;
    use crate::sqlite::Sqlite;

    const SUFFIX: &str = "-ariel-live";

    pub struct LogFile {
        file: File,
        database: String,
    }

    /// Keeps the log in being.
    pub struct Membership(Option<LogFile>);

    fn database_of(sqlite: &Sqlite) -> Option<&str> {
        sqlite.connection().path().filter(|path| cfg!(feature = "bundled") && !path.is_empty())
    }

    /// Whether the log shows rows to no one who cannot read the database.
    fn is_as_private(log: &Metadata, database: &Metadata) -> bool {
        let is_open_to_all = database.mode() & 0o004 != 0;
        let is_open_to_group = log.gid() == database.gid() && database.mode() & 0o040 != 0;
        let owner_may_read = is_open_to_group || log.uid() == database.uid();
        let readers = if is_open_to_group { 0o004 } else { 0o044 };
        is_open_to_all || (owner_may_read && log.mode() & readers == 0)
    }

    impl LogFile {
        /// `None` if there is none, or what has its name cannot be trusted.
        pub fn open(sqlite: &Sqlite) -> Option<Self> {
            Self::open_beside(database_of(sqlite)?)
        }

        fn open_beside(database: &str) -> Option<Self> {
            let path = [database, SUFFIX].concat();
            let listed = fs::symlink_metadata(&path).ok().filter(Metadata::is_file)?;
            let file = OpenOptions::new().read(true).write(true).open(&path).ok()?;
            let opened = file.metadata().ok().filter(|opened| opened.ino() == listed.ino())?;
            let mut magic = [0; MAGIC.len()];
            // It is empty while it is being made.
            let is_ours =
                opened.len() == 0 || (file.read_exact_at(&mut magic, 0).is_ok() && magic == *MAGIC);
            (is_ours && is_as_private(&opened, &fs::metadata(database).ok()?))
                .then(|| Self { file, database: database.to_owned() })
        }

        /// With the database's owner and permissions, as SQLite makes its journals.
        fn create_beside(database: &str) -> Option<Self> {
            let like = fs::metadata(database).ok()?;
            let mut options = OpenOptions::new();
            let options = options.read(true).write(true).create_new(true).mode(0o600);
            let file = options.open([database, SUFFIX].concat()).ok()?;
            drop(fchown(&file, None, Some(like.gid())));
            drop(fchown(&file, Some(like.uid()), None));
            let has_group = file.metadata().is_ok_and(|own| own.gid() == like.gid());
            let mode = like.mode() & if has_group { 0o666 } else { 0o606 };
            drop(file.set_permissions(Permissions::from_mode(mode | 0o600)));
            Some(Self { file, database: database.to_owned() })
        }

        fn is_deleted(&self) -> bool {
            !self.file.metadata().is_ok_and(|own| own.nlink() > 0)
        }

        /// Says whether it is gone.
        pub fn delete_if_unused(&self) -> bool {
            if self.file.try_lock().is_err() {
                return false;
            }
            if !self.is_deleted() {
                drop(fs::remove_file([&self.database, SUFFIX].concat()));
            }
            drop(self.file.unlock());
            true
        }

        pub fn read(&self, bytes: &mut [u8], at: u64) -> Option<()> {
            self.file.read_exact_at(bytes, at).ok()
        }

        pub fn write(&self, bytes: &[u8], at: u64) -> Option<()> {
            self.file.write_all_at(bytes, at).ok()
        }
    }

    impl Membership {
        pub fn new(sqlite: &Sqlite) -> Option<Self> {
            /// A writer may be deleting the file just then.
            const TRIES: usize = 4;
            let database = database_of(sqlite)?;
            for _ in 0..TRIES {
                let log =
                    LogFile::create_beside(database).or_else(|| LogFile::open_beside(database));
                let Some(log) = log else { continue };
                if log.file.try_lock_shared().is_err() {
                    std::thread::sleep(Duration::from_micros(200));
                } else if !log.is_deleted() {
                    log.write(MAGIC, 0)?;
                    return Some(Self(Some(log)));
                }
            }
            None
        }

        /// Whether someone has deleted the file, so that writers no longer find it.
        pub fn has_lapsed(&self) -> bool {
            self.0.as_ref().is_none_or(LogFile::is_deleted)
        }
    }

    impl Drop for Membership {
        /// The lock goes by closing. Unlocking would take it from a forked process too.
        fn drop(&mut self) {
            let database = self.0.take().map(|log| log.database);
            if let Some(log) = database.as_deref().and_then(LogFile::open_beside) {
                log.delete_if_unused();
            }
        }
    }
}

#[cfg(not(unix))]
mod elsewhere {
    use crate::sqlite::Sqlite;

    pub enum LogFile {}

    pub enum Membership {}

    impl LogFile {
        pub fn open(_: &Sqlite) -> Option<Self> {
            None
        }

        pub fn delete_if_unused(&self) -> bool {
            match *self {}
        }

        pub fn read(&self, _: &mut [u8], _: u64) -> Option<()> {
            match *self {}
        }

        pub fn write(&self, _: &[u8], _: u64) -> Option<()> {
            match *self {}
        }
    }

    impl Membership {
        pub fn new(_: &Sqlite) -> Option<Self> {
            None
        }

        pub fn has_lapsed(&self) -> bool {
            match *self {}
        }
    }
}
