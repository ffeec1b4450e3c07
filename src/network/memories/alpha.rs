//! α-memories: the rows of a relation that pass a selection.
//!
//! A memory itself holds only the current step's tokens. Whether its rows are stored or virtual is
//! up to each of its [`Access`] paths; a simple memory has none.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::access::Access;
use crate::catalog::{NodeState, Table, rowid_span};
use crate::error::{Error, Result};
use crate::expr::{Constraint, Slots};
use crate::expr::{Expr, Selector, Slot};
use crate::network::journal::Undo;
use crate::network::persistence::claim_state;
use crate::network::worklist::Consumers;
use crate::network::{Feed, Network, Relation};
use crate::plan::{Describer, Presence, Variable};
use crate::report::{TokenKind, TraceEvent};
use crate::syntax::ast::EventKind;
use crate::transition::{DeltaSet, EntryId, Side};
use crate::value::{Fields, Row, Sign};

/// A row's − token, its + token, or both.
#[derive(Clone, Copy)]
pub struct Token {
    pub entry: EntryId,
    pub leaves: bool,
    pub enters: bool,
}

impl Token {
    /// One, or two if it both leaves and enters.
    #[inline]
    pub fn count(self) -> u64 {
        u64::from(self.leaves) + u64::from(self.enters)
    }

    /// The row that has left the memory, if one has.
    #[inline]
    pub fn left<'a>(&self, delta: &'a DeltaSet) -> Option<&'a Row> {
        if self.leaves { delta.row(self.entry, Side::Before) } else { None }
    }

    /// The row that has entered it.
    #[inline]
    pub fn entered<'a>(&self, delta: &'a DeltaSet) -> Option<&'a Row> {
        if self.enters { delta.current(self.entry) } else { None }
    }
}

pub struct Alpha {
    pub relation: Rc<Relation>,
    /// Set for a dynamic memory.
    pub event: Option<EventKind>,
    pub selection: Arc<[Expr]>,
    pub tokens: RefCell<SmallVec<[Token; 2]>>,
    pub consumers: Consumers,
    /// Set if a join may look rows up here, so that a rollback must know its changes. It holds the
    /// claim to the memory's maps in the file, if it can have any.
    probed: OnceCell<Option<Rc<NodeState>>>,
    /// Whether the selection index can tell, with no test, that a row passes.
    pub indexed_exactly: Cell<bool>,
    /// Whether its access paths may hold something.
    is_warm: Cell<bool>,
    accesses: RefCell<Vec<Rc<Access>>>,
}

impl Alpha {
    pub fn new(relation: Rc<Relation>, event: Option<EventKind>, selection: Arc<[Expr]>) -> Self {
        Self {
            relation,
            event,
            selection,
            tokens: RefCell::default(),
            consumers: Consumers::default(),
            probed: OnceCell::new(),
            indexed_exactly: Cell::new(false),
            is_warm: Cell::new(false),
            accesses: RefCell::default(),
        }
    }

    /// Says that its rows will be looked up. It must not have had tokens in this transaction.
    pub fn expect_probes(&self, net: &Network) {
        self.probed.get_or_init(|| {
            let is_volatile = self.selection.iter().any(|test| test.slots().meets(Slots::VOLATILE));
            let Relation { source, owner, .. } = &*self.relation;
            let name = (owner.is_some(), &self.selection);
            let can_persist = self.event.is_none() && !is_volatile;
            can_persist.then(|| claim_state(net, owner.as_ref().unwrap_or(source), &name)).flatten()
        });
    }

    /// Whether a join may look rows up here.
    #[inline]
    pub fn is_probed(&self) -> bool {
        self.probed.get().is_some()
    }

    pub fn state(&self) -> Option<&NodeState> {
        self.probed.get()?.as_deref()
    }

    /// The access paths that the file has, whichever connection put them there.
    #[inline]
    fn persisted_accesses(&self, net: &Network) -> Result<SmallVec<[Rc<Access>; 2]>> {
        let mut found = SmallVec::new();
        let Some(state) = self.state().filter(|_| !net.cx.state_store.is_known_empty()) else {
            return Ok(found);
        };
        for part in state.listed_parts()? {
            let is_it = |access: &&Rc<Access>| {
                access.place_in_file(self).is_some_and(|it| it.state.is(&part))
            };
            let find = || self.accesses.borrow().iter().find(is_it).cloned();
            let planned = || {
                self.consumers.plan_all(net);
                find()
            };
            match find().or_else(planned) {
                Some(access) => found.push(access),
                None => part.discard()?,
            }
        }
        Ok(found)
    }

    /// Has the file follow some rows' changes, given each row as it left and as it entered.
    fn persist<'a>(
        &self,
        net: &Network,
        changes: impl Iterator<Item = [Option<&'a Row>; 2]> + Clone,
    ) -> Result<()> {
        for access in self.persisted_accesses(net)? {
            let Some(persisted) = access.place_in_file(self) else { continue };
            // All leave before any enters, as two rows may have swapped keys.
            let leaving = changes.clone().filter_map(|[old, new]| Some((old?, new, Sign::Minus)));
            let entering = changes.clone().filter_map(|[old, new]| Some((new?, old, Sign::Plus)));
            let mut writes = 0;
            let follow = |(row, other, sign)| {
                writes += u64::from(persisted.follow(net, (self, &access), row, other, sign)?);
                Ok::<_, Error>(())
            };
            match leaving.chain(entering).try_for_each(follow) {
                // A row that has no key will fail the probe that reads it, if any does.
                Err(error) if !error.is_transient() => persisted.state.discard()?,
                Err(error) => return Err(error),
                Ok(()) => persisted.weigh(net, self, &access, writes)?,
            }
        }
        Ok(())
    }

    /// Follows a change that sends no tokens.
    pub fn follow_row(self: &Rc<Self>, net: &Network, row: &Row, sign: Sign) -> Result<()> {
        net.journal.push(Undo::Stored { alpha: Rc::downgrade(self), row: row.clone(), sign });
        let change = if sign == Sign::Plus { [None, Some(row)] } else { [Some(row), None] };
        self.persist(net, [change].into_iter())?;
        self.store(net, row, sign)
    }

    /// The one access path for this selector's shape.
    pub fn access(&self, selector: &Selector, bounds: &[Constraint]) -> Rc<Access> {
        let mut accesses = self.accesses.borrow_mut();
        accesses.iter().find(|access| access.serves(selector, bounds)).cloned().unwrap_or_else(
            || {
                let access = Rc::new(Access::new(selector, bounds, &self.relation));
                accesses.push(Rc::clone(&access));
                access
            },
        )
    }

    /// Takes a token, with the `rows` that it stands for before the step and after.
    #[inline(always)]
    pub fn receive(self: &Rc<Self>, net: &Network, token: Token, rows: [Option<&Row>; 2]) {
        net.cx.work.borrow_mut().tokens += token.count();
        if net.cx.is_tracing() {
            self.trace(net, token, rows);
        }
        let mut tokens = self.tokens.borrow_mut();
        match tokens.last_mut() {
            Some(last) if last.entry == token.entry => {
                debug_assert!(!token.leaves && !last.enters, "a row leaves, and then enters");
                last.enters = true;
                return;
            }
            Some(_) => {}
            None => net.worklist.borrow_mut().alphas.push(Rc::clone(self)),
        }
        tokens.push(token);
    }

    /// Brings the stored rows up to date with the tokens, and wakes the consumers.
    #[inline]
    pub fn pass_on(self: &Rc<Self>, net: &Network, delta: &DeltaSet) -> Result<()> {
        if self.probed.get().is_some() && self.event.is_none() {
            self.follow_tokens(net, delta)?;
        }
        self.consumers.wake(net);
        if self.consumers.has_shared_probes() {
            net.worklist.borrow_mut().probing.push(Rc::clone(self));
        }
        Ok(())
    }

    fn follow_tokens(self: &Rc<Self>, net: &Network, delta: &DeltaSet) -> Result<()> {
        let tokens = &**self.tokens.borrow();
        let mut writes = 0;
        for sign in [Sign::Minus, Sign::Plus] {
            for token in tokens {
                let row =
                    if sign == Sign::Minus { token.left(delta) } else { token.entered(delta) };
                let Some(row) = row.cloned() else { continue };
                net.journal.push(Undo::Stored { alpha: Rc::downgrade(self), row, sign });
                writes += 1;
            }
        }
        for access in self.accesses.borrow().iter() {
            access.follow(net, self, tokens, delta, writes)?;
        }
        if net.cx.state_store.is_known_empty() {
            return Ok(());
        }
        self.persist(net, tokens.iter().map(|token| [token.left(delta), token.entered(delta)]))
    }

    /// Changes what is held in memory alone.
    pub fn store(&self, net: &Network, row: &Row, sign: Sign) -> Result<()> {
        for access in self.accesses.borrow().iter() {
            access.store(net, row, sign)?;
        }
        Ok(())
    }

    /// How many rows it has, if they are stored.
    pub fn known_size(&self) -> Option<usize> {
        self.accesses.borrow().iter().find_map(|access| access.known_size())
    }

    /// A table's rows in the order of their rowids, if they are stored, or this step has brought all.
    pub fn rows_in_memory(&self, net: &Network) -> Result<Option<Vec<Row>>> {
        let Some(table) = self.relation.source.table().filter(|table| !table.without_rowid) else {
            return Ok(None);
        };
        let stored = self.accesses.borrow().iter().find_map(|access| access.all_rows(net));
        let mut rows = match stored {
            Some(rows) => rows,
            None if self.has_all_in_tokens(net, table)? => {
                let delta = self.relation.delta.borrow();
                let tokens = self.tokens.borrow();
                tokens.iter().filter_map(|token| token.entered(&delta)).cloned().collect()
            }
            None => return Ok(None),
        };
        rows.sort_by_cached_key(|row| row.get(0).as_integer());
        Ok(Some(rows))
    }

    /// Whether the step has written as many rows as the table's rowids leave room for.
    fn has_all_in_tokens(&self, net: &Network, table: &Table) -> Result<bool> {
        if self.event.is_some()
            || self.tokens.borrow().is_empty()
            || net.feed != Feed::Immediate
            || !net.cx.takes_shortcuts()
        {
            return Ok(false);
        }
        let delta = self.relation.delta.borrow();
        let written = delta.changed().iter().filter(|entry| delta.current(**entry).is_some());
        Ok(rowid_span(&net.cx.sqlite, table)? == Some(written.count() as f64))
    }

    /// Whether stored rows show that it has none but those that this step has brought.
    pub fn is_known_all_new(&self) -> bool {
        let tokens = self.tokens.borrow();
        let entered = || tokens.iter().filter(|token| token.enters).count();
        self.known_size().is_some_and(|size| size <= tokens.len() && size == entered())
    }

    #[inline]
    pub fn end_step(&self) {
        let mut tokens = self.tokens.borrow_mut();
        if tokens.spilled() {
            *tokens = SmallVec::new()
        } else {
            tokens.clear()
        }
        for access in self.accesses.borrow().iter() {
            access.end_step();
        }
    }

    /// Before its access paths are given rows to hold.
    #[inline]
    pub fn warm(self: &Rc<Self>) {
        if !self.is_warm.replace(true) {
            self.relation.probed.borrow_mut().push(Rc::downgrade(self));
        }
    }

    pub fn drop_caches(&self) {
        self.is_warm.set(false);
        for access in self.accesses.borrow().iter() {
            access.drop_rows();
        }
    }

    pub fn blame(&self, error: Error) -> Error {
        self.consumers.blame(error)
    }

    /// The relation, the event and the selection, for people to read.
    pub fn label(&self) -> String {
        let name = self.relation.source.name();
        let variable = Variable {
            slot: Slot::FIRST,
            name: name.to_owned(),
            source: self.relation.source.clone(),
            selection: Arc::clone(&self.selection),
            presence: Presence::Required,
            event: None,
            reads_rowid: false,
            heard: Fields::ALL,
        };
        let event = self.event.map(|kind| format!("on {kind} ")).unwrap_or_default();
        match Describer::alone(&variable).conjunction(&*self.selection) {
            selection if selection.is_empty() => format!("{event}{name}"),
            selection => format!("{event}{name} where {selection}"),
        }
    }

    #[cold]
    fn trace(&self, net: &Network, token: Token, [before, after]: [Option<&Row>; 2]) {
        if token.leaves
            && let Some(row) = before
        {
            net.cx.trace(|| self.traced(Side::Before, row));
        }
        if token.enters
            && let Some(row) = after
        {
            net.cx.trace(|| self.traced(Side::After, row));
        }
    }

    fn traced(&self, side: Side, row: &Row) -> TraceEvent {
        let kind = match (self.event, side) {
            (Some(EventKind::Replace), Side::After) => TokenKind::DeltaPlus,
            (Some(EventKind::Replace), Side::Before) => TokenKind::DeltaMinus,
            (Some(EventKind::Delete), _) | (_, Side::Before) => TokenKind::Minus,
            (_, Side::After) => TokenKind::Plus,
        };
        let source = &self.relation.source;
        TraceEvent::Token { kind, row: source.record(source.name(), row), memory: self.label() }
    }
}
