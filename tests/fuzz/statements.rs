//! The libFuzzer target for the splitter, the parser and the compiler. `run` builds and starts it.
#![no_main]

mod exercise;

libfuzzer_sys::fuzz_target!(|text: &str| exercise::exercise(text));
