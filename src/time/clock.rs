//! The clock, as one connection knows it.

use std::cell::{Cell, RefCell};
use std::time::SystemTime;

use chrono::{DateTime, Utc};

use super::Instant;
use crate::limits::MAX_MICROS;

pub struct Clock {
    /// The stored reading: every deadline before it has been met.
    reading: Cell<Instant>,
    pub manual: Cell<bool>,
    /// Whether a transition is under way, for which time stands still.
    pub frozen: Cell<bool>,
    pub source: RefCell<Box<dyn Fn() -> SystemTime>>,
}

impl Default for Clock {
    fn default() -> Self {
        Self {
            reading: Cell::default(),
            manual: Cell::new(false),
            frozen: Cell::new(false),
            source: RefCell::new(Box::new(SystemTime::now)),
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
        let now = DateTime::<Utc>::from((self.source.borrow())());
        Instant::at(now.timestamp_millis().saturating_mul(1000).clamp(-MAX_MICROS, MAX_MICROS))
    }

    /// What the clock should read. It never steps back, whatever the system's does.
    pub fn now(&self) -> Instant {
        if self.manual.get() { self.get() } else { self.get().max(self.system()) }
    }
}
