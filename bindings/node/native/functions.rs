//! The application's functions and aggregates.

use ariel::drivers::client::{Call, Failure, Phase};
use ariel::rusqlite::ffi;
use ariel::rusqlite::functions::FunctionFlags;
use napi::{Env, Result};
use napi_derive::napi;

use crate::connection::Connection;
use crate::failure::OrThrow;
use crate::js::{Local, Reference, Scope};
use crate::values::{Integers, all_to_js, c_string, from_js};

#[napi(object, object_to_js = false)]
pub struct Signature {
    pub name: String,
    /// -1 for any.
    pub arity: i32,
    pub safe_integers: Integers,
    pub deterministic: bool,
    pub direct_only: bool,
}

/// `start` gives a group's state as an object, which is `this` to the rest.
#[napi(object, object_to_js = false)]
pub struct Aggregate {
    pub start: Reference,
    pub step: Reference,
    pub inverse: Option<Reference>,
    pub value: Reference,
    pub finish: Reference,
}

impl Signature {
    fn flags(&self) -> FunctionFlags {
        let mut flags = FunctionFlags::empty();
        flags.set(FunctionFlags::SQLITE_DETERMINISTIC, self.deterministic);
        flags.set(FunctionFlags::SQLITE_DIRECTONLY, self.direct_only);
        flags
    }
}

fn failure(message: String) -> Failure {
    Failure::new(ffi::SQLITE_ERROR, message)
}

/// Calls `function` with the call's arguments.
fn forward<'a>(
    scope: &'a Scope<'_>,
    function: Local<'_>,
    this: Local<'_>,
    call: &Call<'_>,
    integers: Integers,
) -> Result<Local<'a>> {
    scope.call(function, this, &all_to_js(scope, call.arguments(), integers)?)
}

impl Aggregate {
    fn run(
        &self,
        call: &Call<'_>,
        phase: Phase,
        group: &mut Option<Reference>,
        integers: Integers,
    ) -> std::result::Result<(), String> {
        let group =
            match group {
                Some(group) => group,
                None => group.insert(self.start.enter(|scope, start| {
                    scope.read(scope.call(start, scope.undefined()?, &[])?)
                })?),
            };
        let method = match phase {
            Phase::Step => &self.step,
            Phase::Inverse => self.inverse.as_ref().ok_or("the aggregate has no inverse")?,
            Phase::Value => &self.value,
            Phase::Finish => &self.finish,
        };
        method.enter(|scope, method| {
            let result = forward(scope, method, group.get(scope)?, call, integers)?;
            match phase {
                Phase::Step | Phase::Inverse => Ok(()),
                Phase::Value | Phase::Finish => from_js(scope, result, |it| call.set_result(it)),
            }
        })
    }
}

#[napi]
impl Connection {
    #[napi(catch_unwind)]
    pub fn create_function(&self, env: &Env, signature: Signature, body: Reference) -> Result<()> {
        let (flags, integers) = (signature.flags(), signature.safe_integers);
        let function = move |call: &Call<'_>| {
            let outcome = body.enter(|scope, body| {
                let result = forward(scope, body, scope.undefined()?, call, integers)?;
                from_js(scope, result, |result| call.set_result(result))
            });
            outcome.map_err(failure)
        };
        let (link, name) = (self.link()?, c_string(signature.name)?);
        link.client
            .create_function(&name, signature.arity, flags, function)
            .or_throw(&Scope::of(env))
    }

    #[napi(catch_unwind)]
    pub fn create_aggregate(&self, env: &Env, signature: Signature, body: Aggregate) -> Result<()> {
        let (flags, integers) = (signature.flags(), signature.safe_integers);
        let is_window = body.inverse.is_some();
        let aggregate = move |call: &Call<'_>, phase, group: &mut Option<Reference>| {
            body.run(call, phase, group, integers).map_err(failure)
        };
        let (link, name) = (self.link()?, c_string(signature.name)?);
        let outcome =
            link.client.create_aggregate(&name, signature.arity, flags, is_window, aggregate);
        outcome.or_throw(&Scope::of(env))
    }
}
