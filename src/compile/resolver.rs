//! Resolves the names once for all the rules that differ only in their own names and constants.

use hashbrown::HashMap;

use super::references::{Reference, Referent};
use super::rule::{Purpose, compile, references};
use super::template::Template;
use crate::catalog::Schema;
use crate::error::Result;
use crate::syntax::ast::Definition;
use crate::syntax::{Place, Shape, ShapePlace};

const MOST_SHAPES: usize = 256;

/// One connection's.
#[derive(Default)]
pub struct Resolver {
    /// The [`Schema::generation`] that `families` hold for.
    generation: u64,
    families: HashMap<Vec<u8>, Family>,
}

/// What is known of the rules of one shape.
enum Family {
    Single,
    Alike(Vec<ShapeReference>),
    /// A constant may be a name in quotes, or decide which names are looked at.
    Unlike,
}

struct ShapeReference {
    start: ShapePlace,
    end: ShapePlace,
    referent: Referent,
}

impl ShapeReference {
    fn new(shape: &Shape, Reference { at, referent }: &Reference) -> Self {
        let [start, end] = [at.start, at.end].map(|offset| shape.place_of(offset));
        Self { start, end, referent: referent.clone() }
    }

    fn within(&self, shape: &Shape) -> Reference {
        let [start, end] = [self.start, self.end].map(|place| shape.offset_of(place));
        Reference { at: Place { start, end }, referent: self.referent.clone() }
    }
}

impl Resolver {
    /// What the names in a rule's text mean. `parse` is called only if it must be compiled.
    pub fn references(
        &mut self,
        schema: &Schema,
        text: &str,
        parse: impl FnOnce() -> Result<Definition>,
    ) -> Result<Vec<Reference>> {
        let Some(shape) = Shape::of(text) else { return references(schema, &parse()?, text) };
        if self.generation != schema.generation() || self.families.len() > MOST_SHAPES {
            *self = Self { generation: schema.generation(), ..Self::default() };
        }
        let known = self.families.get(&shape.key);
        if let Some(Family::Alike(known)) = known {
            return Ok(known.iter().map(|reference| reference.within(&shape)).collect());
        }
        let definition = parse()?;
        let found = references(schema, &definition, text)?;
        let has_template = || match compile(schema, &definition, text, Purpose::Load).as_deref() {
            Ok([sample]) => Template::new(schema, &shape, text, sample).is_some(),
            _ => false,
        };
        let family = match known {
            None => Family::Single,
            Some(Family::Single) if has_template() => {
                Family::Alike(found.iter().map(|it| ShapeReference::new(&shape, it)).collect())
            }
            Some(_) => Family::Unlike,
        };
        self.families.insert(shape.key, family);
        Ok(found)
    }
}
