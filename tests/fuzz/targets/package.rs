//! See [`overpane_fuzz::package`].

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes| overpane_fuzz::package(bytes));
