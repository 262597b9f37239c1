# Each target first installs what it needs. See scripts/setup.
export PATH := $(CURDIR)/target/venv/bin:$(PATH):$(HOME)/.cargo/bin

# Set OVERPANE to use a binary that is built already.
OVERPANE ?= target/release/overpane

.PHONY: build demo run lab dist test bench soak fuzz

build:
ifeq ($(origin OVERPANE), file)
	@scripts/setup build
	cargo build --release --locked
endif

demo: build
	CARGO_TARGET_DIR=$(CURDIR)/target/plugins/build $(OVERPANE) plugin build tests/plugins/rogue
	python3 scripts/demo.py $(OVERPANE) tests/plugins/rogue/dist/rogue.wasm

run: build
	@scripts/run $(OVERPANE)

lab: build
	@scripts/setup lab
	@scripts/lab $(OVERPANE)

dist: build
	scripts/dist $(OVERPANE) $(DIST)

test:
	@scripts/setup test
	scripts/check

bench:
	@scripts/setup bench
	cargo bench --locked --bench routes -- $(PARTS)

soak: build
	@scripts/setup test
	SOAK=long OVERPANE=$(OVERPANE) pytest -q -s --show-capture=no tests/clients/test_soak.py

fuzz:
	@scripts/setup build
	scripts/fuzz $(TARGETS)
