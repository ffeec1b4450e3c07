//! A backup to a file, which JavaScript drives step by step.

use std::cell::RefCell;
use std::rc::Rc;

use ariel::OpenFlags;
use ariel::drivers::client;
use ariel::rusqlite::ffi;
use napi::{Env, Error, Result};
use napi_derive::napi;

use crate::connection::Connection;
use crate::failure::OrThrow;
use crate::js::Scope;
use crate::values::c_string;

#[napi]
pub struct Backup {
    /// `None` once it is complete, has failed or is closed.
    copy: RefCell<Option<client::Backup<Rc<client::Connection>>>>,
}

#[napi(object, object_from_js = false)]
pub struct Progress {
    pub total_pages: i32,
    pub remaining_pages: i32,
    /// `done`, `busy` or `copying`.
    pub state: &'static str,
}

#[napi]
impl Backup {
    #[napi(constructor, catch_unwind)]
    pub fn new(env: &Env, source: &Connection, schema: String, path: String) -> Result<Self> {
        let (link, schema, path) = (source.link()?, c_string(schema)?, c_string(path)?);
        let target = client::Connection::open(&path, OpenFlags::default());
        let copy = target.and_then(|target| {
            client::Backup::begin(Rc::clone(&link.client), &schema, Rc::new(target))
        });
        Ok(Self { copy: RefCell::new(Some(copy.or_throw(&Scope::of(env))?)) })
    }

    #[napi(catch_unwind)]
    pub fn step(&self, env: &Env, pages: i32) -> Result<Progress> {
        let mut copy = self.copy.take().ok_or_else(|| Error::from_reason("the backup is over"))?;
        let progress = copy.step(pages);
        if progress.can_go_on() {
            self.copy.replace(Some(copy));
        } else {
            copy.finish().or_throw(&Scope::of(env))?;
        }
        let state = match progress.code {
            ffi::SQLITE_DONE => "done",
            ffi::SQLITE_OK => "copying",
            _ => "busy",
        };
        Ok(Progress { total_pages: progress.total, remaining_pages: progress.remaining, state })
    }

    #[napi(catch_unwind)]
    pub fn close(&self) {
        drop(self.copy.take());
    }
}
