//! Lays out the engine's trace as a cascade: each firing is indented under its cause.

use std::sync::mpsc::{self, Receiver};

use ariel::{Database, TraceEvent};

/// Deeper firings are indented no further, so that a long chain stays on the screen.
const MAX_INDENT: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// Logical events and firings.
    Cascade,
    /// Also tokens, and matches entering and leaving P-nodes.
    Network,
}

pub struct Tracer {
    detail: Detail,
    events: Receiver<TraceEvent>,
}

impl Tracer {
    pub fn attach(database: &Database, detail: Detail) -> Self {
        let (sender, events) = mpsc::channel();
        database.set_trace(move |event| {
            let is_cascade =
                matches!(event, TraceEvent::Event(_) | TraceEvent::Firing(_) | TraceEvent::Undone);
            if is_cascade || detail == Detail::Network {
                // Nobody listens once the tracer is dropped.
                let _ = sender.send(event.clone());
            }
        });
        Self { detail, events }
    }

    pub fn detail(&self) -> Detail {
        self.detail
    }

    /// What happened since the last call. The lines are SQL comments.
    pub fn take_lines(&self) -> impl Iterator<Item = String> {
        let mut effect_indent = 0;
        self.events.try_iter().map(move |event| {
            let indent = match &event {
                TraceEvent::Firing(firing) => {
                    effect_indent = 2 * firing.depth.max(1);
                    effect_indent - 1
                }
                TraceEvent::Undone => {
                    effect_indent = 0;
                    0
                }
                _ => effect_indent,
            };
            format!("-- {}{event}", "  ".repeat(indent.min(MAX_INDENT)))
        })
    }
}
