import os

import pytest
from harness import OVERPANE, ROOT, RUNNING, TOOLS, Agent, output
from network import Network


@pytest.fixture
def make_agent(tmp_path):
    """Makes agent folders. Their processes end with the test."""
    agents = []

    def make(**options):
        scratch = tmp_path / str(len(agents))
        scratch.mkdir()
        agents.append(Agent(scratch, **options))
        return agents[-1]

    yield make
    for agent in agents:
        agent.kill()
        if agent.process:
            print(agent.log()[-20000:])


@pytest.fixture
def agent(make_agent):
    """A running agent whose workshop has three tools."""
    agent = make_agent().start()
    agent.admin.shop(RUNNING, tools={"tool": TOOLS}).expect()
    return agent


@pytest.fixture
def network():
    with Network() as network:
        yield network


@pytest.fixture(scope="session")
def rogue():
    """A plugin that does what its data and its callers tell it to."""
    project, shared = ROOT / "tests/plugins/rogue", str(ROOT / "target/plugins/build")
    output(OVERPANE, "plugin", "build", project, env={**os.environ, "CARGO_TARGET_DIR": shared})
    return project / "dist/rogue.wasm"
