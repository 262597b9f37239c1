//! See [`overpane_fuzz::xpath`].

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes| overpane_fuzz::xpath(bytes));
