//! See [`overpane_fuzz::framing`].

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes| overpane_fuzz::framing(bytes));
