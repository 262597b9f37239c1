//! See [`overpane_fuzz::codecs`].

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes| overpane_fuzz::codecs(bytes));
