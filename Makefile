PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
DEMO_READY := .venv/.installed-for-demo
# More processes than cores, as most tests wait for a broker.
JOBS ?= 5
PYTEST = $(BIN)/pytest --dist worksteal

.PHONY: demo kafka test test-quick test-long test-all lint soak bench clean

demo: $(DEMO_READY)
	$(BIN)/python examples/live_demo.py

test: $(READY) kafka
	$(PYTEST) -n $(JOBS) -m 'not long'

test-quick: $(READY)
	$(PYTEST) -n 2 -m 'not long and not slow' tests/quick

test-long: $(READY) kafka
	$(PYTEST) -n 2 -m long

test-all: test test-long

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

soak: $(READY)
	SOAK_KILLS=100 $(BIN)/pytest --timeout 3600 tests/with_processes/test_soak.py

bench: $(READY) kafka
	$(BIN)/pip install --quiet --editable '.[bench]'
	for name in kernel replay tables suggest sales catalogue release library processes growth serving kafka_serving api views console neighbours workers failover sizing offline policies estimates shop_revenue shop_speed; do $(BIN)/python benchmarks/$$name.py || exit 1; done

clean:
	rm -rf .venv .kafka

kafka: .kafka/fetched

# A broker for the tests. Where Maven cannot fetch it, they are skipped.
.kafka/fetched: tests/pom.xml
	rm -rf .kafka
	mvn -q -B -f $< dependency:copy-dependencies -DoutputDirectory='$(CURDIR)/.kafka' && touch $@ \
		|| echo 'Kafka is not fetched, so its tests will be skipped. They need Java 17 or later, and Maven.'

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# The demo runs on a broker of its own, and ends by pointing to the console.
$(DEMO_READY): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[broker,web]'
	touch $@

$(READY): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[all,dev]'
	touch $@ $(DEMO_READY)
