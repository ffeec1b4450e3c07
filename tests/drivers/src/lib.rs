#![doc = include_str!("../../../docs/drivers.md")]
