//! The rows of a recursion, each with a count of the ways in which it is derived.
//!
//! Rows are stamped in the order in which they come in. A derivation is *founded* if it comes from
//! an anchor or from a row with an earlier stamp, so a row with one does not lean on itself, however
//! the graph cycles. Counting derivations to spare the backward search of delete-and-rederive is
//! from Hu, Motik and Horrocks, "Optimised Maintenance of Datalog Materialisations" (AAAI 2018).

use std::collections::VecDeque;

use hashbrown::HashMap;
use hashlink::LinkedHashMap;

use crate::network::context::Charge;
use crate::network::operators::identity;
use crate::value::{Key, Row, Scalar, Sign};

/// What the map spends on a node besides the node's own data.
const ENTRY_OVERHEAD: usize = 48;

#[derive(Clone, Default)]
pub struct Node {
    row: Row,
    derivations: i64,
    founded: i64,
    /// 0 while the row is not in the relation.
    stamp: i64,
}

pub struct Closure {
    nodes: HashMap<Key, Node>,
    last_stamp: i64,
    pub charge: Charge,
    /// Stamps mean nothing outside the closure that gave them, so each has a number.
    pub number: i64,
    /// The rows that may have lost their last founded derivation.
    doubtful: Vec<Key>,
    /// The rows that are out, and may have a derivation.
    candidates: VecDeque<Key>,
    /// While a step is under way: the nodes that it has touched, as they were before it.
    pub earlier: Option<LinkedHashMap<Key, Node>>,
}

impl Node {
    /// Its row, if that is in the relation.
    pub fn present(&self) -> Option<&Row> {
        (self.stamp > 0).then_some(&self.row)
    }

    fn footprint(&self) -> isize {
        (size_of::<Self>() + 2 * self.row.footprint() + ENTRY_OVERHEAD) as isize
    }

    /// For the journal, with its key and the number of its closure.
    pub fn packed(&self, key: &Key, closure: i64) -> Row {
        let numbers = [closure, self.derivations, self.founded, self.stamp].map(Scalar::Integer);
        Row::of([Scalar::Blob(&**key), Scalar::Blob(self.row.bytes())].into_iter().chain(numbers))
    }

    /// The reverse of [`Self::packed`], unless it is from another closure.
    pub fn unpacked(packed: &Row, closure: i64) -> Option<Self> {
        let Scalar::Blob(row) = packed.get(1) else { return None };
        let [own, derivations, founded, stamp] =
            [2, 3, 4, 5].map(|position| packed.get(position).as_integer());
        let node = Self {
            row: Row::from_bytes(row)?,
            derivations: derivations?,
            founded: founded?,
            stamp: stamp?,
        };
        (own == Some(closure)).then_some(node)
    }
}

impl Closure {
    pub fn new(charge: Charge, number: i64) -> Self {
        Self {
            nodes: HashMap::new(),
            last_stamp: 0,
            charge,
            number,
            doubtful: Vec::new(),
            candidates: VecDeque::new(),
            earlier: None,
        }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn row(&self, key: &[u8]) -> Option<&Row> {
        self.nodes.get(key)?.present()
    }

    /// In the order in which they came in.
    pub fn rows(&self) -> Vec<Row> {
        let mut nodes: Vec<_> = self.nodes.values().collect();
        nodes.sort_unstable_by_key(|node| node.stamp);
        nodes.into_iter().filter_map(Node::present).cloned().collect()
    }

    /// Sets a node. One that is out and has no derivation is not kept.
    pub fn set(&mut self, key: &Key, node: Node) {
        let former = if node.stamp == 0 && node.derivations <= 0 {
            self.nodes.remove(key)
        } else {
            self.charge.add(node.footprint());
            self.nodes.insert(key.clone(), node)
        };
        self.charge.add(former.as_ref().map_or(0, |former| -former.footprint()));
        if let Some(earlier) = &mut self.earlier
            && !earlier.contains_key(key)
        {
            earlier.insert(key.clone(), former.unwrap_or_default());
        }
    }

    /// Counts a derivation of `row`, or takes it back. It is from the row with the identity
    /// `source`, or else from an anchor.
    pub fn count(&mut self, row: Row, source: Option<&[u8]>, sign: Sign) {
        let key = Key::new(identity(&row));
        let source_stamp =
            source.and_then(|source| self.nodes.get(source)).map_or(0, |node| node.stamp);
        let mut node = self.nodes.get(&key).cloned().unwrap_or(Node { row, ..Node::default() });
        node.derivations += sign.unit();
        if source_stamp < node.stamp {
            node.founded += sign.unit();
            self.doubtful.extend((node.founded == 0).then(|| key.clone()));
        } else if node.stamp == 0 && node.derivations == 1 {
            self.candidates.push_back(key.clone());
        }
        self.set(&key, node);
    }

    /// A row that has no founded derivation. What it derives must be taken back before [`Self::take_out`].
    pub fn next_unfounded(&mut self) -> Option<Row> {
        while let Some(key) = self.doubtful.pop() {
            let node = self.nodes.get(&key).filter(|node| node.founded <= 0);
            if let Some(row) = node.and_then(Node::present) {
                return Some(row.clone());
            }
        }
        None
    }

    pub fn take_out(&mut self, row: &Row) {
        let key = Key::new(identity(row));
        if let Some(node) = self.nodes.get(&key) {
            self.set(&key, Node { stamp: 0, founded: 0, ..node.clone() });
            self.candidates.push_back(key);
        }
    }

    /// Brings in a row that is out and has a derivation. What it derives has yet to be counted.
    pub fn bring_in_next(&mut self) -> Option<Row> {
        while let Some(key) = self.candidates.pop_front() {
            let Some(node) = self.nodes.get(&key).filter(|node| node.stamp == 0).cloned() else {
                continue;
            };
            let row = node.row.clone();
            self.last_stamp += 1;
            self.set(&key, Node { stamp: self.last_stamp, founded: node.derivations, ..node });
            return Some(row);
        }
        None
    }
}
