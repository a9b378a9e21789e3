PYTHON ?= python3
NEWEST_PYTHON ?= python3.14
MUJOCO_GL ?= egl
BIN := .venv/bin

# The reference page, from the docstrings, without the types and links that lead nowhere in plain Markdown.
API = { printf '\043 API reference\n\nBuilt from the docstrings by `make docs`.\n'; \
	for module in pncbf_gym pncbf_gym.limits pncbf_gym.sb3 pncbf_gym.baselines; do echo; $(BIN)/griffe2md -f $$module; done; } \
	| sed -E 's/ \(<code>.*<\/code>\) / /; s/<code>.*<\/code> – //; s/\[([^]]*)\]\(.pncbf_gym[^)]*\)/\1/g'

.PHONY: demo docs test test-scenes test-seeds test-slow test-lowest test-newest test-ray test-simulators

demo: .venv/.demo
	$(BIN)/pncbf-gym demo

docs: .venv/.test
	$(API) > docs/api.md

test: .venv/.test
	$(API) | diff docs/api.md - || { echo 'docs/api.md is out of date. Run make docs.'; exit 1; }
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal -m "not long and not slow and not cluster and not simulators"

# The longer trainings, and all tests that train on five other seeds. Another processor's rounding acts as another seed.
test-seeds: .venv/.test
	$(BIN)/pytest -n 2 -m "long and not trains"
	for seed in 1 2 3 4 5; do $(BIN)/pytest -n 2 -m "trains and not slow" --seed $$seed || exit 1; done

# Hundreds of generated scenes, in which agents look for a leak in the filter that needs no training.
test-scenes: .venv/.test
	$(BIN)/python benchmarks/generated_scenes.py --seeds 6000:6300

# Training runs at full size.
test-slow: .venv/.test
	$(BIN)/pytest -m slow

# A real cluster of two nodes, in a network namespace that has only loopback. Linux only.
test-ray: .venv/.test
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[ray]"
	unshare --map-root-user --net sh -c 'ip link set lo up && $(BIN)/pytest -m cluster'

# Other packages' simulators. Their pins of MuJoCo and Gymnasium disagree, so they go without their dependencies.
# robosuite, Fetch and gym-hil need MuJoCo 3.3. Their cameras need EGL, or OSMesa with MUJOCO_GL=osmesa.
test-simulators: .venv/.simulators
	PYTHONPATH=.venv/simulators MUJOCO_GL=$(MUJOCO_GL) $(BIN)/pytest -m simulators -k "not (robosuite or fetch or gym_hil)"
	PYTHONPATH=.venv/mujoco-3.3:.venv/simulators MUJOCO_GL=$(MUJOCO_GL) $(BIN)/pytest -m simulators \
		-k "robosuite or fetch or gym_hil or test_cameras"

.venv/.simulators: constraints-simulators.txt .venv/.test
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/simulators -r constraints-simulators.txt
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/mujoco-3.3 mujoco==3.3.0
	touch $@

# The tests on the lowest versions that the package allows.
test-lowest: .venv-lowest/.test
	.venv-lowest/bin/pytest -n 2 -m "not slow and not cluster and not simulators"

# The copies' tests on the newest Python that the package allows. Those that are left out need PyTorch or Box2D.
test-newest: .venv/newest/.test
	.venv/newest/bin/python -m pytest tests/copies --ignore tests/copies/test_ordinary_envs.py \
		-m "not long and not simulators" -k "not lander"

.venv/newest/.test: pyproject.toml constraints-newest.txt
	$(NEWEST_PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --no-deps -r constraints-newest.txt -e .
	touch $@

.venv/bin/python .venv-lowest/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[test]"
	touch $@

.venv-lowest/.test: pyproject.toml constraints-lowest.txt | .venv-lowest/bin/python
	.venv-lowest/bin/python -m pip install --quiet -c constraints-lowest.txt -e ".[test]"
	touch $@
