//! Leaves Node-API's functions for the process to supply.

fn main() {
    napi_build::setup();
}
