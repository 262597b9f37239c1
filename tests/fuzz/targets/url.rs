//! See [`overpane_fuzz::url`].

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes| overpane_fuzz::url(bytes));
