//! From a relation's changed rows to tokens, for the memories that they belong in.

use std::rc::{Rc, Weak};

use smallvec::SmallVec;

use super::Network;
use super::memories::alpha::{Alpha, Token};
use super::selection::{Offer, SelectionIndex};
use crate::error::{Error, Result};
use crate::expr::{Expr, RowEnv, Slots};
use crate::syntax::ast::EventKind;
use crate::transition::{DeltaSet, EntryId, Side, Versions};
use crate::value::{Fields, Row};

/// A relation's memories, by the event that they ask for.
#[derive(Default)]
pub struct Routes {
    routes: SmallVec<[Route; 1]>,
    /// Whether some selection has called a volatile function, so that a row must be tested only once.
    pub is_volatile: bool,
}

struct Route {
    /// `None` is any row, whatever made it.
    specifier: Option<EventKind>,
    /// The memory that has no selection.
    whole: Weak<Alpha>,
    index: SelectionIndex<Alpha>,
    /// A row's first replace matters to no rule unless it changes one of these.
    waking: Fields,
}

impl Routes {
    fn route(&mut self, specifier: Option<EventKind>) -> &mut Route {
        let order = |specifier: Option<EventKind>| specifier.map(|kind| kind as usize);
        let found =
            self.routes.binary_search_by_key(&order(specifier), |route| order(route.specifier));
        let place = found.unwrap_or_else(|place| {
            let index = SelectionIndex::default();
            self.routes.insert(
                place,
                Route { specifier, whole: Weak::new(), index, waking: Fields::NONE },
            );
            place
        });
        &mut self.routes[place]
    }

    /// Says whether a table's row that reaches the memory, and is not borderline, needs no test.
    pub fn add(&mut self, net: &Network, alpha: &Rc<Alpha>) -> bool {
        self.is_volatile |= alpha.selection.iter().any(|test| test.slots().meets(Slots::VOLATILE));
        let route = self.route(alpha.event);
        if alpha.selection.is_empty() {
            route.whole = Rc::downgrade(alpha);
            return true;
        }
        route.index.insert(alpha, &alpha.selection, &net.cx.sqlite)
    }

    /// Has a change to any of these fields reach the memories of replaces.
    pub fn wake_on(&mut self, fields: Fields) {
        self.route(Some(EventKind::Replace)).waking |= fields;
    }

    /// Hands a step's changes to the memories.
    #[inline]
    pub fn send(&mut self, net: &Network, delta: &DeltaSet) -> Result<()> {
        self.offer(
            net,
            (delta, delta.changed()),
            #[inline(always)]
            |alpha, token, rows| alpha.receive(net, token, rows),
        )
    }

    /// Visits the tokens that some changed entries give, each with its memory and its rows.
    #[inline(always)]
    pub fn offer(
        &mut self,
        net: &Network,
        (delta, entries): (&DeltaSet, &[EntryId]),
        mut each: impl FnMut(&Rc<Alpha>, Token, [Option<&Row>; 2]),
    ) -> Result<()> {
        for route in &mut self.routes {
            let whole = route.whole.upgrade();
            for &entry in entries {
                let [leaving, entering] = route.rows(delta.versions(entry));
                if leaving.is_none() && entering.is_none() {
                    continue;
                }
                if let Some(whole) = &whole {
                    let token =
                        Token { entry, leaves: leaving.is_some(), enters: entering.is_some() };
                    net.cx.work.borrow_mut().selections_tested += token.count();
                    each(whole, token, [leaving, entering]);
                }
                if !route.index.is_empty() {
                    route.select(net, entry, Side::Before, leaving, &mut each)?;
                    route.select(net, entry, Side::After, entering, &mut each)?;
                }
            }
        }
        Ok(())
    }
}

impl Route {
    /// The versions of a changed row that leave and enter the route's memories.
    #[inline(always)]
    fn rows<'a>(&self, versions: Versions<'a>) -> [Option<&'a Row>; 2] {
        let Versions { start, before, current, is_first_change } = versions;
        match (self.specifier, start) {
            (Some(EventKind::Replace), Some(start)) if is_first_change => {
                // A row that is passed over cannot fail a test, so no setting may switch this off.
                let wakes = |current: &&Row| {
                    self.waking == Fields::ALL || start.differs_in(current, self.waking)
                };
                [None, current.filter(wakes)]
            }
            (None, _) | (Some(EventKind::Append), None) | (Some(EventKind::Replace), Some(_)) => {
                [before, current]
            }
            (Some(EventKind::Delete), _) if current.is_none() => [None, start],
            _ => [None, None],
        }
    }

    /// Hands one version of a row to the memories whose selections it passes.
    #[inline]
    fn select(
        &mut self,
        net: &Network,
        entry: EntryId,
        side: Side,
        row: Option<&Row>,
        each: &mut impl FnMut(&Rc<Alpha>, Token, [Option<&Row>; 2]),
    ) -> Result<()> {
        let Some(row) = row else { return Ok(()) };
        let enters = side == Side::After;
        let token = Token { entry, leaves: !enters, enters };
        let mut failure = None;
        self.index.offer(
            row,
            &net.cx,
            #[inline(always)]
            |Offer { member: alpha, is_borderline }| {
                net.cx.work.borrow_mut().selections_tested += 1;
                let is_certain = !is_borderline && alpha.indexed_exactly.get();
                if is_certain || passes(net, &alpha, row, &mut failure) {
                    each(&alpha, token, [Some(row); 2]);
                }
            },
        );
        failure.map_or(Ok(()), Err)
    }
}

/// Whether a row passes a memory's selection. None does after a `failure`.
fn passes(net: &Network, alpha: &Alpha, row: &Row, failure: &mut Option<Error>) -> bool {
    failure.is_none()
        && Expr::all_hold(&alpha.selection, &mut RowEnv::one(&net.cx.sqlite, row)).unwrap_or_else(
            |error| {
                *failure = Some(alpha.blame(error));
                false
            },
        )
}
