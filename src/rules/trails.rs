//! Follows each renamed table through a transaction's renames and rebuilds, to the name that its
//! rules should have at the end.

use crate::error::Result;

/// The names under which the rules of a table might look for it.
#[derive(Clone)]
struct Trail {
    original: String,
    /// The last is where it is now. That may be the original, if a rebuild has taken it.
    names: Vec<String>,
    /// Whether the transaction has created it, as it does a table to rebuild another in.
    is_new: bool,
    /// Whether it is at the last name only because a new table has taken that.
    is_presumed: bool,
}

#[derive(Clone, Default)]
pub struct Trails(Vec<Trail>);

/// A table that was renamed, perhaps to be copied back and dropped.
#[derive(Clone)]
pub struct RenamedCopy {
    pub name: String,
    pub original: String,
}

impl Trail {
    fn is_at(&self, name: &str) -> bool {
        self.names.last().is_some_and(|last| last.eq_ignore_ascii_case(name))
    }

    fn has_had(&self, name: &str) -> bool {
        self.names.iter().any(|own| own.eq_ignore_ascii_case(name))
    }

    fn give_up(&mut self, name: &str) {
        self.names.retain(|own| !own.eq_ignore_ascii_case(name));
    }

    /// A table that takes one of its names is its rebuild. Of the later names that holds only for a
    /// table which `is_new` in this transaction.
    fn note_taken(&mut self, name: &str, is_new: bool) {
        let is_original = self.original.eq_ignore_ascii_case(name);
        let is_rebuild = is_original || (is_new && self.has_had(name));
        self.give_up(name);
        if is_rebuild {
            self.names.push(name.to_owned());
            self.is_presumed = !is_original;
        }
    }
}

impl Trails {
    fn start(&mut self, name: &str, is_new: bool) {
        let names = vec![name.to_owned()];
        self.0.push(Trail { original: name.to_owned(), names, is_new, is_presumed: false });
    }

    pub fn note_created(&mut self, name: &str) {
        self.0.iter_mut().for_each(|trail| trail.note_taken(name, true));
    }

    /// A trail waits at a dropped table's name for its rebuild. The name of a dropped copy is free.
    pub fn note_dropped(&mut self, name: &str, is_new: bool) {
        if !self.0.iter().any(|trail| trail.has_had(name)) {
            self.start(name, is_new);
        }
        self.0.iter_mut().filter(|trail| !trail.is_at(name)).for_each(|trail| trail.give_up(name));
    }

    pub fn note_renamed(&mut self, old: &str, new: &str, is_new: bool) {
        let awaits_it = |trail: &Trail| !trail.is_new && !trail.is_at(old) && trail.has_had(new);
        let rebuilds_another = self.0.iter().any(awaits_it);
        if !self.0.iter().any(|trail| trail.original.eq_ignore_ascii_case(old)) {
            self.start(old, is_new);
        }
        for trail in &mut self.0 {
            if !trail.is_at(old) {
                trail.note_taken(new, is_new);
            } else if std::mem::take(&mut trail.is_presumed) && rebuilds_another {
                trail.give_up(old);
            } else {
                trail.names.push(new.to_owned());
            }
        }
    }

    /// Where the table that had this name is now, if that is elsewhere.
    pub fn destination(&self, original: &str) -> Option<&String> {
        let trail = self.0.iter().find(|trail| trail.original.eq_ignore_ascii_case(original))?;
        trail.names.last().filter(|_| !trail.is_at(original))
    }

    /// Once its rules have followed it.
    pub fn forget(&mut self, original: &str) {
        self.0.retain(|trail| !trail.original.eq_ignore_ascii_case(original));
    }

    /// The tables whose original names are free, each under the latest of its names that `exists`.
    pub fn renamed(&self, exists: impl Fn(&str) -> Result<bool>) -> Result<Vec<RenamedCopy>> {
        let mut renamed = Vec::new();
        for Trail { original, names, .. } in &self.0 {
            if exists(original)? {
                continue;
            }
            for name in names.iter().rev() {
                if exists(name)? {
                    renamed.push(RenamedCopy { name: name.clone(), original: original.clone() });
                    break;
                }
            }
        }
        Ok(renamed)
    }
}
