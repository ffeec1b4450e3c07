//! Follows each renamed table through a transaction's renames and rebuilds, to the name that its
//! rules should have at the end.

/// The names under which the rules of a table might look for it.
#[derive(Clone)]
struct Trail {
    original: String,
    /// The last is where it is now. That may be the original, if a rebuild has taken it.
    names: Vec<String>,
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

    /// A table that takes one of its names is its rebuild. Of the later names that holds only for a
    /// table which `is_new` in this transaction.
    fn note_taken(&mut self, name: &str, is_new: bool) {
        let has_had = self.names.extract_if(.., |it| it.eq_ignore_ascii_case(name)).count() > 0;
        if (has_had && is_new) || self.original.eq_ignore_ascii_case(name) {
            self.names.push(name.to_owned());
        }
    }
}

impl Trails {
    pub fn note_created(&mut self, name: &str) {
        self.0.iter_mut().for_each(|trail| trail.note_taken(name, true));
    }

    pub fn note_renamed(&mut self, old: &str, new: &str, is_new: bool) {
        if !self.0.iter().any(|trail| trail.original.eq_ignore_ascii_case(old)) {
            self.0.push(Trail { original: old.to_owned(), names: vec![old.to_owned()] });
        }
        for trail in &mut self.0 {
            if trail.is_at(old) {
                trail.names.push(new.to_owned());
            } else {
                trail.note_taken(new, is_new);
            }
        }
    }

    /// Once its rules have followed it.
    pub fn forget(&mut self, original: &str) {
        self.0.retain(|trail| !trail.original.eq_ignore_ascii_case(original));
    }

    /// The tables whose original names are free, each under the latest of its names that `exists`.
    pub fn renamed<E>(
        &self,
        exists: impl Fn(&str) -> Result<bool, E>,
    ) -> Result<Vec<RenamedCopy>, E> {
        let mut renamed = Vec::new();
        for Trail { original, names } in &self.0 {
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
