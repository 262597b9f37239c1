# Each target first installs what it needs. See scripts/setup.
export PATH := $(CURDIR)/target/venv/bin:$(PATH):$(HOME)/.cargo/bin

OVERPANE := target/release/overpane

.PHONY: build demo run test bench

build:
	@scripts/setup build
	cargo build --release --locked

demo: build
	python3 scripts/demo.py $(OVERPANE)

run: build
	@scripts/run $(OVERPANE)

test:
	@scripts/setup test
	scripts/check

bench:
	@scripts/setup build
	cargo bench --locked --bench routes
