# PG_CONFIG chooses the PostgreSQL (15 to 18); docs/install.md describes the targets and variables.

CARGO := scripts/cargo.sh

.PHONY: build dependencies demo demo-psql demo-stop test bench lint fuzz soak test-update install package check-cuda
.NOTPARALLEL:

build: dependencies
	$(CARGO) build

dependencies:
	@scripts/dependencies.sh build

demo: build
	@scripts/demo.sh start

demo-psql:
	@scripts/demo.sh psql

demo-stop:
	@scripts/demo.sh stop

# test depends on build, since cargo test alone does not build the library that the servers load.
test: build
	@scripts/dependencies.sh test
	$(CARGO) test --no-fail-fast $(ARGS)

# TABLE and DBNAME name a table of your own; scripts/bench.sh lists the other variables.
bench: build
	@scripts/bench.sh
	$(if $(TABLE),,@scripts/upkeep.sh)
	$(if $(TABLE),,@scripts/applications.sh)
	$(CARGO) bench --bench '*'

lint:
	@scripts/dependencies.sh build lint
	cargo fmt --all --check
	shellcheck --external-sources --source-path=scripts scripts/*.sh .ci/run
	scripts/released.sh check
	scripts/chart.sh check
	$(CARGO) clippy --all-targets -- -D warnings

fuzz: dependencies
	@scripts/fuzz.sh $(ARGS)

soak: build
	@scripts/dependencies.sh soak
	@scripts/soak.sh $(ARGS)

test-update: build
	@scripts/update.sh 0.1.0
	@scripts/update.sh 0.2.0

# Under sudo, install what the user built: root seldom has cargo, and would leave its files in target/.
install: $(if $(SUDO_USER),,build)
	@scripts/install.sh

package: build
	@scripts/package.sh

check-cuda: dependencies
	scripts/check-cuda.sh
