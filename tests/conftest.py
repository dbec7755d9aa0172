import os

# A test that needs a Docker Engine starts its own. No other may reach the machine's.
os.environ["DOCKER_HOST"] = f"unix://{os.devnull}/none"
