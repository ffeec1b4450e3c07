//! One rule in a network of its own, to find what it would have fired for.

use std::rc::Rc;

use super::{Context, Feed, Flow, Matches, Network, RuleNode, Step};
use crate::error::Result;
use crate::value::Row;

/// No table may be written while it lives.
pub struct Solo {
    pub network: Network,
    node: Rc<RuleNode>,
}

/// A match's rows by slot, and for a dynamic rule its previous rows.
pub type MatchRows = Vec<Row>;

impl Solo {
    pub fn new(cx: &Rc<Context>, rule: &RuleNode) -> Self {
        let network = Network::new(Rc::clone(cx), Feed::Shadow);
        Self { node: RuleNode::new(&network, rule.plan.clone(), rule.id), network }
    }

    /// Has the next step test all rows.
    pub fn activate(&self) {
        self.node.activate(&self.network);
    }

    /// Takes in the recorded changes and the clock as one transition, and gives its matches.
    pub fn step(&self) -> Result<Vec<MatchRows>> {
        let found = self.take_matches();
        self.network.end_transition();
        found
    }

    fn take_matches(&self) -> Result<Vec<MatchRows>> {
        let Self { network, node } = self;
        let mut found = Vec::new();
        network.step(Step::default(), &mut |_| {})?;
        let mut recipients = Vec::new();
        while let Some(dispatch) = network.next_dispatch(0, &mut recipients)? {
            recipients.clear();
            found.push(dispatch.rows.to_vec());
        }
        let mut matches = Matches::default();
        while node.is_pending() {
            node.take(network, &mut matches)?;
            found.extend((0..matches.len()).map(|index| matches.rows(index).to_vec()));
            matches.clear();
            network.step(Step { fired: Some(node), ..Step::default() }, &mut |_| {})?;
        }
        Ok(found)
    }

    /// Visits every match that a pattern rule has now.
    pub fn each_match(&self, mut each: impl FnMut(&[Row]) -> Result<()>) -> Result<()> {
        let width = self.node.plan.variables().len();
        let visited = self.node.query.matches(&self.network, None, &mut |executor, _| {
            each(&executor.rows[..width]).map(Flow::Continue)
        });
        visited.map(drop)
    }
}
