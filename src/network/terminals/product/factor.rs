//! The rows of one memory in a product, in the rule's order.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::Stamp;
use super::search::MOST_PASSED_OVER;
use crate::transition::EntryId;
use crate::value::SortKey;

pub type Ordered = BTreeMap<SortKey, EntryId>;

#[derive(Default)]
pub struct Factor {
    /// `None` until a match needs a row that has not changed.
    pub all: Option<Ordered>,
    /// Set if `all` may lack the rows that come after this place.
    pub horizon: Option<SortKey>,
    pub changed: Ordered,
    pub members: HashMap<EntryId, Member>,
}

pub struct Member {
    pub place: SortKey,
    /// 0 if it was there from the start.
    pub entered: Stamp,
    pub changes: SmallVec<[Stamp; 1]>,
}

impl Member {
    pub fn footprint(place: &SortKey) -> usize {
        3 * place.footprint() + size_of::<Self>()
    }
}

impl Factor {
    /// Whether a search could come to a row that has not been read.
    pub fn lacks_leading_rows(&self) -> bool {
        match (&self.all, &self.horizon) {
            (Some(all), Some(horizon)) => all.range(..=horizon).nth(MOST_PASSED_OVER).is_none(),
            (all, _) => all.is_none(),
        }
    }

    pub fn add(&mut self, entry: EntryId, member: Member) {
        if !member.changes.is_empty() {
            self.changed.insert(member.place.clone(), entry);
        }
        if let Some(all) = &mut self.all {
            all.insert(member.place.clone(), entry);
        }
        self.members.insert(entry, member);
    }

    pub fn remove(&mut self, entry: EntryId) -> Option<Member> {
        let member = self.members.remove(&entry)?;
        self.changed.remove(&member.place);
        self.all.as_mut().map(|all| all.remove(&member.place));
        Some(member)
    }
}
