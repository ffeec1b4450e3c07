//! The process's plans. A stored rule is compiled once, for all the connections that load it.
//!
//! A plan is kept under its rule's text, or under the [`Shape`] of the text if its constants can be
//! parameters. A connection takes it only if it meets the plan's [`Dependencies`], so an entry
//! cannot be out of date, whatever file it came from.

use std::sync::{Arc, LazyLock, Mutex};

use hashlink::LinkedHashMap;

use super::environment::Dependencies;
use super::rule::{Compiled, Heading, Purpose, compile_recording};
use super::template::Template;
use crate::catalog::Schema;
use crate::error::Result;
use crate::memo::lock;
use crate::syntax::Shape;
use crate::syntax::ast::Definition;

/// Of all the keys together. A plan takes some twenty times the bytes of its text.
const MOST_BYTES: usize = 2 << 20;

static BY_TEXT: LazyLock<Mutex<Cache<Loaded>>> = LazyLock::new(Mutex::default);
static BY_SHAPE: LazyLock<Mutex<Cache<Family>>> = LazyLock::new(Mutex::default);

/// A stored rule, compiled.
#[derive(Clone)]
pub struct Loaded {
    pub heading: Heading,
    pub parts: Vec<Compiled>,
}

/// What is known of the rules of one shape.
enum Family {
    /// One has been met, which is too few for a template.
    Single,
    Alike(Template, Heading),
    /// Each must be compiled by itself.
    Unlike,
}

struct Entry<V> {
    value: V,
    dependencies: Arc<Dependencies>,
}

/// The entries that were used last, the latest last.
struct Cache<V> {
    entries: LinkedHashMap<Box<[u8]>, Arc<Entry<V>>>,
    bytes: usize,
}

/// Loads rules for one connection, whose schema must stay as it is meanwhile.
pub struct Loader<'a> {
    schema: &'a Schema,
    /// The latest that were found to be met. The rules of one shape have the same.
    met: Option<Arc<Dependencies>>,
}

impl<V> Default for Cache<V> {
    fn default() -> Self {
        Self { entries: LinkedHashMap::new(), bytes: 0 }
    }
}

impl<V> Cache<V> {
    fn insert(&mut self, key: &[u8], value: V, dependencies: &Arc<Dependencies>) {
        if !dependencies.is_shareable {
            return;
        }
        let entry = Arc::new(Entry { value, dependencies: Arc::clone(dependencies) });
        if self.entries.insert(key.into(), entry).is_none() {
            self.bytes += key.len();
        }
        while self.bytes > MOST_BYTES
            && let Some((oldest, _)) = self.entries.pop_front()
        {
            self.bytes -= oldest.len();
        }
    }
}

impl<'a> Loader<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, met: None }
    }

    /// The plans of the rule with this text. `parse` is called only if it must be compiled.
    pub fn load(
        &mut self,
        text: &str,
        parse: impl FnOnce() -> Result<Definition>,
    ) -> Result<Loaded> {
        if let Some(known) = self.find(&BY_TEXT, text.as_bytes())? {
            return Ok(known.value.clone());
        }
        let shape = Shape::of(text);
        let family =
            shape.as_ref().map(|shape| self.find(&BY_SHAPE, &shape.key)).transpose()?.flatten();
        if let (Some(shape), Some(family)) = (&shape, &family)
            && let Family::Alike(template, heading) = &family.value
        {
            let parts = vec![template.fill(&self.schema.sqlite, shape)?];
            let loaded = Loaded { heading: heading.clone(), parts };
            lock(&BY_TEXT).insert(text.as_bytes(), loaded.clone(), &family.dependencies);
            return Ok(loaded);
        }
        let definition = parse()?;
        let (parts, dependencies) =
            compile_recording(self.schema, &definition, text, Purpose::Load)?;
        let dependencies = Arc::new(dependencies);
        let loaded = Loaded { heading: Heading::of(&definition), parts };
        lock(&BY_TEXT).insert(text.as_bytes(), loaded.clone(), &dependencies);
        if let (Some(shape), [sample]) = (shape, &loaded.parts[..]) {
            let family = match family.as_ref().map(|family| &family.value) {
                None => Family::Single,
                Some(Family::Single) => Template::new(self.schema, &shape, text, sample)
                    .map_or(Family::Unlike, |it| Family::Alike(it, loaded.heading.clone())),
                Some(_) => return Ok(loaded),
            };
            lock(&BY_SHAPE).insert(&shape.key, family, &dependencies);
        }
        Ok(loaded)
    }

    fn find<V>(&mut self, cache: &Mutex<Cache<V>>, key: &[u8]) -> Result<Option<Arc<Entry<V>>>> {
        let Some(entry) = lock(cache).entries.to_back(key).cloned() else { return Ok(None) };
        if !self.met.as_ref().is_some_and(|met| Arc::ptr_eq(met, &entry.dependencies)) {
            if !entry.dependencies.are_met_by(self.schema)? {
                return Ok(None);
            }
            self.met = Some(Arc::clone(&entry.dependencies));
        }
        Ok(Some(entry))
    }
}
