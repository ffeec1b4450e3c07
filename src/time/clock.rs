//! The clock, as one connection knows it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::SystemTime;

use super::Instant;
use crate::limits::MAX_MICROS;

pub struct Clock {
    /// The stored reading: every deadline before it has been met.
    reading: Cell<Instant>,
    pub manual: Cell<bool>,
    /// Whether a transition is under way, for which time stands still.
    pub frozen: Cell<bool>,
    /// Shared, so that it can be replaced during its own call.
    pub source: RefCell<Rc<dyn Fn() -> SystemTime>>,
}

impl Default for Clock {
    fn default() -> Self {
        Self {
            reading: Cell::default(),
            manual: Cell::new(false),
            frozen: Cell::new(false),
            source: RefCell::new(Rc::new(SystemTime::now)),
        }
    }
}

impl Clock {
    pub fn get(&self) -> Instant {
        self.reading.get()
    }

    pub fn set(&self, reading: Instant) {
        self.reading.set(reading);
    }

    /// The system's time, to the millisecond, as SQLite's own `'now'` is.
    pub fn system(&self) -> Instant {
        let source = Rc::clone(&self.source.borrow());
        let milliseconds = match source().duration_since(SystemTime::UNIX_EPOCH) {
            Ok(since) => since.as_millis() as i128,
            Err(before) => -(before.duration().as_nanos().div_ceil(1_000_000) as i128),
        };
        Instant::at((milliseconds * 1000).clamp((-MAX_MICROS).into(), MAX_MICROS.into()) as i64)
    }

    /// What the clock should read. It never steps back, whatever the system's does.
    pub fn now(&self) -> Instant {
        if self.manual.get() { self.get() } else { self.get().max(self.system()) }
    }
}
