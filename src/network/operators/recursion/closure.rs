//! The rows of a recursion, each with a count of the ways in which it is derived.
//!
//! Rows are stamped in the order in which they come in. A derivation is *founded* if it comes from
//! an anchor or from a row with an earlier stamp, so a row with one does not lean on itself, however
//! the graph cycles. Counting derivations to spare the backward search of delete-and-rederive is
//! from Hu, Motik and Horrocks, "Optimised Maintenance of Datalog Materialisations" (AAAI 2018).
//!
//! A closure that was costly to work out, or is too large to hold, is kept in the file. Memory then has
//! only the nodes that one step touches.

use std::collections::VecDeque;
use std::rc::Rc;

use crate::catalog::{Direction, NodeState, past, unreadable};
use crate::error::Result;
use crate::network::Flow;
use crate::network::memories::fetch::Visitor;

use hashbrown::HashMap;
use hashlink::LinkedHashMap;

use crate::network::context::Charge;
use crate::network::operators::identity;
use crate::value::{Key, Row, Scalar, Sign};

/// What a node takes besides its row and its place in a map that is half full.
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
    /// Where the nodes are that `nodes` lacks. The entry with no key has the last stamp.
    pub file: Option<Rc<NodeState>>,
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
        (2 * size_of::<(Key, Self)>() + self.row.footprint() + ENTRY_OVERHEAD) as isize
    }

    fn is_void(&self) -> bool {
        self.stamp == 0 && self.derivations <= 0
    }

    /// For the journal or the file, with its key and the number of its closure.
    pub fn packed(&self, key: &[u8], closure: i64) -> Row {
        let numbers = [closure, self.derivations, self.founded, self.stamp].map(Scalar::Integer);
        Row::of([Scalar::Blob(key), Scalar::Blob(self.row.bytes())].into_iter().chain(numbers))
    }

    /// The reverse of [`Self::packed`], unless it is from another closure.
    pub fn unpacked(packed: &Row, closure: i64) -> Option<Self> {
        let mut fields = packed.values().skip(1);
        let row = Row::from_blob(fields.next()?)?;
        let mut number = || fields.next()?.as_integer();
        let own = number()?;
        let node = Self { row, derivations: number()?, founded: number()?, stamp: number()? };
        (own == closure).then_some(node)
    }
}

/// The number of every closure that is in the file.
const IN_FILE: i64 = 0;

impl Closure {
    pub fn new(charge: Charge, number: i64) -> Self {
        Self {
            nodes: HashMap::new(),
            file: None,
            last_stamp: 0,
            charge,
            number,
            doubtful: Vec::new(),
            candidates: VecDeque::new(),
            earlier: None,
        }
    }

    pub fn nodes_held(&self) -> usize {
        self.nodes.len()
    }

    /// The closure that the file has.
    pub fn open(charge: Charge, file: &Rc<NodeState>) -> Result<Self> {
        let last_stamp =
            file.get(&[])?.and_then(|row| row.get(0).as_integer()).ok_or_else(unreadable)?;
        Ok(Self { file: Some(Rc::clone(file)), last_stamp, ..Self::new(charge, IN_FILE) })
    }

    /// Moves the nodes that are in memory to the file.
    pub fn write_out(&mut self, file: &Rc<NodeState>) -> Result<()> {
        let held = std::mem::take(&mut self.nodes);
        let mut nodes: Vec<_> = held.iter().collect();
        nodes.sort_unstable_by_key(|(key, _)| *key);
        for (key, node) in nodes {
            if node.is_void() {
                file.delete(key)?
            } else {
                file.put(key, &node.packed(&[], IN_FILE))?
            }
        }
        self.charge = self.charge.another();
        self.file = Some(Rc::clone(file));
        file.put(&[], &Row::of([Scalar::Integer(self.last_stamp)]))
    }

    /// A void node if there is none.
    pub fn node(&self, key: &[u8]) -> Result<Node> {
        match (self.nodes.get(key), &self.file) {
            (Some(node), _) => Ok(node.clone()),
            (None, Some(file)) if let Some(packed) = file.get(key)? => {
                Node::unpacked(&packed, IN_FILE).ok_or_else(unreadable)
            }
            (None, _) => Ok(Node::default()),
        }
    }

    /// The rows of one that is all in memory, in the order in which they came in.
    pub fn rows(&self) -> Vec<Row> {
        debug_assert!(self.file.is_none());
        let mut nodes: Vec<_> = self.nodes.values().collect();
        nodes.sort_unstable_by_key(|node| node.stamp);
        nodes.into_iter().filter_map(Node::present).cloned().collect()
    }

    /// Visits the rows of one that is all in the file.
    pub fn scan_file(file: &NodeState, each: &mut Visitor<'_>) -> Result<Flow> {
        file.scan(&[0], &past(&[]), Direction::Ascending, |_, packed| {
            let node = Node::unpacked(&packed, IN_FILE).ok_or_else(unreadable)?;
            node.present().map_or(Ok(Flow::Continue(())), &mut *each)
        })
    }

    /// Sets a node. One that is void is not kept, except to hide the file's.
    pub fn set(&mut self, key: &Key, node: Node) {
        let former = if node.is_void() && self.file.is_none() {
            self.nodes.remove(key)
        } else {
            self.charge.add(node.footprint());
            self.nodes.insert(key.clone(), node)
        };
        self.charge.add(former.map_or(0, |former| -former.footprint()));
    }

    /// As [`Self::set`], for a step that may have to be told or undone.
    fn replace(&mut self, key: &Key, former: Node, node: Node) {
        if let Some(earlier) = &mut self.earlier
            && !earlier.contains_key(key)
        {
            earlier.insert(key.clone(), former);
        }
        self.set(key, node);
    }

    /// Counts a derivation of `row`, or takes it back. It is from the row with the identity
    /// `source`, or else from an anchor.
    pub fn count(&mut self, row: Row, source: Option<&[u8]>, sign: Sign) -> Result<()> {
        let key = Key::new(identity(&row));
        let source_stamp =
            source.map(|source| self.node(source)).transpose()?.map_or(0, |it| it.stamp);
        let former = self.node(&key)?;
        let mut node =
            if former.is_void() { Node { row, ..Node::default() } } else { former.clone() };
        node.derivations += sign.unit();
        if source_stamp < node.stamp {
            node.founded += sign.unit();
            self.doubtful.extend((node.founded == 0).then(|| key.clone()));
        } else if node.stamp == 0 && node.derivations == 1 {
            self.candidates.push_back(key.clone());
        }
        self.replace(&key, former, node);
        Ok(())
    }

    /// A row that has no founded derivation. What it derives must be taken back before [`Self::take_out`].
    pub fn next_unfounded(&mut self) -> Result<Option<Row>> {
        while let Some(key) = self.doubtful.pop() {
            let node = self.node(&key)?;
            if node.founded <= 0 && node.present().is_some() {
                return Ok(Some(node.row));
            }
        }
        Ok(None)
    }

    pub fn take_out(&mut self, row: &Row) -> Result<()> {
        let key = Key::new(identity(row));
        let node = self.node(&key)?;
        self.replace(&key, node.clone(), Node { stamp: 0, founded: 0, ..node });
        self.candidates.push_back(key);
        Ok(())
    }

    /// Brings in a row that is out and has a derivation. What it derives has yet to be counted.
    pub fn bring_in_next(&mut self) -> Result<Option<Row>> {
        while let Some(key) = self.candidates.pop_front() {
            let node = self.node(&key)?;
            if node.stamp == 0 && !node.is_void() {
                let row = node.row.clone();
                self.last_stamp += 1;
                self.replace(
                    &key,
                    node.clone(),
                    Node { stamp: self.last_stamp, founded: node.derivations, ..node },
                );
                return Ok(Some(row));
            }
        }
        Ok(None)
    }
}
