"""`zoma export`, judged by Compose's own reader, by the Kubernetes schema, and by a shell."""

import base64
import os
import shlex
import shutil

import kubernetes_validate
import pytest
import yaml

from launcher.backends import keeper
from launcher.backends.labels import label
from launcher.backends.torch_builds import CPU_INDEX
from tests.deploy.samples import NAMES, RUN, files_in, write_awkward
from tests.hosts.processes import run, written
from tests.needs import need_programs
from tests.running import write_game, zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.net import protocol

PROFILES = [{"cpus": 0.25, "memory": "200 MiB"}, {"device": "cuda:1"}, {}, {}]
REPOSITORY = "registry.example.org/team/zoma"


def exported(folder, *options):
    zoma("export", write_awkward(folder, PROFILES, restarts=2), "--out", folder / RUN, *options)
    return folder / RUN


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    return exported(tmp_path_factory.mktemp("compose"))


@pytest.fixture(scope="module")
def kubernetes(tmp_path_factory):
    options = ["--to", "kubernetes", "--repository", REPOSITORY, "--volume", "2GiB"]
    return exported(tmp_path_factory.mktemp("kubernetes"), *options)


def objects(folder, kind=None):
    found = [yaml.safe_load_all((folder / name).read_text()) for name in ("kubernetes.yaml", "readers.yaml")]
    return [each for documents in found for each in documents if kind in (None, each["kind"])]


def pods(folder):
    return [job["spec"]["template"]["spec"] for job in objects(folder, "Job")]


def as_text(word):
    """What Compose and Kubernetes make of a word, which must hold no variable."""
    assert "$" not in word.replace("$$", "")
    return word.replace("$$", "$")


def stand_in(folder, name, *lines):
    """An environment in which the program `name` is this script."""
    written(folder / name, "#!/bin/sh", *lines).chmod(0o755)
    return os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}


def with_volumes_in(folder):
    return stand_in(
        folder,
        "kubectl",
        f'[ "$1" = exec ] || exit 0; cd {shlex.quote(str(folder))}/"$2" || exit; shift 3',
        'for word; do shift; [ "$word" = /nodes ] && word=.; set -- "$@" "$word"; done; exec "$@"',
    )


def test_compose_reads_names_as_text_and_keeps_limits_and_gpus(compose, tmp_path):
    need_programs("docker-compose")
    no_engine = os.environ | {"DOCKER_HOST": f"unix://{tmp_path}/none"}
    project = yaml.safe_load(run(["docker-compose", "-f", compose / "compose.yaml", "config"], env=no_engine))
    placed = load_experiment(next(compose.glob("bundles/*/experiment.yaml"))).topology
    services = [project["services"][node.address.host] for node in placed.nodes]
    assert len(project["services"]) == 4 and project["networks"]["default"]["internal"]
    for name, service in zip(NAMES, services, strict=True):
        assert f"--name={name}" in map(as_text, service["command"])
        mounts = {as_text(mount["target"]): mount for mount in service["volumes"]}
        assert as_text(mounts[f"/zoma/nodes/{name}"]["source"]) == str(compose / "nodes" / name)
        bundle = compose / as_text(mounts["/zoma"]["source"])
        assert mounts["/zoma"]["read_only"] and (bundle / "nodes" / name).is_dir()
        assert [path.name for path in bundle.rglob("*.secret")] == [f"{name}.secret"]
        assert service["restart"] == "on-failure:2" and not service["user"].startswith("0:")
    assert (services[0]["cpus"], services[0]["mem_limit"]) == (0.25, f"{200 << 20}b")
    assert services[0]["build"]["args"] == {"VARIANT": "cuda", "TORCH_INDEX": "none"}
    assert ["deploy" in service for service in services] == [False, True, False, False]
    assert services[1]["deploy"]["resources"]["reservations"]["devices"][0]["capabilities"] == ["gpu"]
    assert (compose / "bundles").stat().st_mode & 0o077 == 0


def test_the_user_in_the_containers_suits_a_rootless_engine(compose, tmp_path):
    def users(folder, **more):
        said = run(["docker-compose", "-f", folder / "compose.yaml", "config"], env=os.environ | more)
        return {service["user"] for service in yaml.safe_load(said)["services"].values()}

    need_programs("docker-compose")
    rootless = stand_in(tmp_path, "docker", "echo '[name=seccomp,profile=default name=rootless]'")
    file = write_game(tmp_path, backend="torch")
    assert "This engine is rootless" in zoma("export", file, "--out", tmp_path / "out", env=rootless)
    assert users(tmp_path / "out") == users(compose, ZOMA_USER="0:0") == {"0:0"}
    assert f"TORCH_INDEX: {CPU_INDEX}" in (tmp_path / "out/compose.yaml").read_text()


def test_collecting_an_export_that_never_ran_says_so(compose):
    assert f"has nothing from node {NAMES[0]}" in zoma("collect", compose, status=2)


@pytest.mark.parametrize("version", ["1.28", "1.34"])
def test_the_manifests_fit_the_official_schema(kubernetes, version):
    found = objects(kubernetes)
    kinds = ["Secret", "PersistentVolumeClaim", "Service", "Job"] * 4 + ["Pod"] * 4
    assert [each["kind"] for each in found] == kinds
    for each in [*found[:8], found[-1]]:  # the last two nodes have no field that the first two lack
        kubernetes_validate.validate(each, version, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(found[2] | {"spec": {"prots": []}}, version, strict=True)


def test_each_address_is_a_service_of_one_job_with_its_own_volume(kubernetes):
    placed = load_experiment(next(kubernetes.glob("bundles/*/bundle/experiment.yaml"))).topology
    jobs = objects(kubernetes, "Job")
    services = {each["metadata"]["name"]: each["spec"] for each in objects(kubernetes, "Service")}
    claims = {each["metadata"]["name"]: each["spec"] for each in objects(kubernetes, "PersistentVolumeClaim")}
    for node in placed.nodes:
        service = services[node.address.host]
        selected = service["selector"].items()
        (job,) = [j["spec"] for j in jobs if selected <= j["spec"]["template"]["metadata"]["labels"].items()]
        pod = job["template"]["spec"]
        (container,) = pod["containers"]
        assert service["ports"] == [{"port": node.address.port}] and job["backoffLimit"] == 2
        assert f"--name={node.name}" in map(as_text, container["command"])
        assert not any(":" in mount["mountPath"] for mount in container["volumeMounts"])
        claim = claims.pop(pod["volumes"][0]["persistentVolumeClaim"]["claimName"])
        assert claim["resources"]["requests"]["storage"] == str(2 << 30)
    limits = [pod["containers"][0].get("resources", {}).get("limits") for pod in pods(kubernetes)]
    assert limits == [{"cpu": "250m", "memory": str(200 << 20)}, {"nvidia.com/gpu": "2"}, None, None]


def test_no_eviction_and_no_orderly_stop_counts_against_the_restarts(kubernetes):
    jobs = [each["spec"] for each in objects(kubernetes, "Job")]
    assert jobs
    for job in jobs:
        pod = job["template"]["spec"]
        evicted, stopped = job["podFailurePolicy"]["rules"]
        assert pod["restartPolicy"] == "Never"  # the API refuses a podFailurePolicy with any other
        assert evicted == {
            "action": "Ignore",
            "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}],
        }
        codes = {"containerName": pod["containers"][0]["name"], "operator": "In", "values": [130]}
        assert stopped == {"action": "Ignore", "onExitCodes": codes, "onPodConditions": []}
        assert pod["terminationGracePeriodSeconds"] > keeper.HALT_SECONDS > protocol.HALT_SECONDS


def test_keys_reach_a_pod_only_through_its_secret(kubernetes, tmp_path):
    secret = tmp_path / "secret"
    keys = tmp_path / "keys"
    secret.mkdir()
    keys.mkdir()
    for entry, content in objects(kubernetes, "Secret")[1]["data"].items():
        (secret / entry).write_bytes(base64.b64decode(content))
    shell, option, script, *words = map(as_text, pods(kubernetes)[1]["initContainers"][0]["command"])
    run([shell, option, script.replace("/secret", "secret").replace("/zoma/", ""), *words], cwd=tmp_path)
    assert files_in(keys) == {f"{NAMES[1]}.secret", f"{NAMES[0]}.public", f"{NAMES[2]}.public"}
    assert {path.stat().st_mode & 0o777 for path in keys.iterdir()} == {0o600}
    assert not any(b"zoma-secret-key" in (kubernetes / name).read_bytes() for name in files_in(kubernetes))
    assert (kubernetes / "kubernetes.yaml").stat().st_mode & 0o077 == 0


def test_the_build_script_gives_each_pod_an_image_with_only_its_data(kubernetes, tmp_path):
    calls = run(["sh", kubernetes / "build.sh"], env=stand_in(tmp_path, "docker", 'echo "$@"')).splitlines()
    contexts = {words[2]: words[-1] for words in map(str.split, calls) if words[0] == "build"}
    for name, pod in zip(NAMES, pods(kubernetes), strict=True):
        image = pod["containers"][0]["image"]
        assert image.startswith(f"{REPOSITORY}:") and f"push {image}" in calls
        assert [path.name for path in (kubernetes / contexts[image]).rglob("*.csv")] == [f"{name}.csv"]
        assert (kubernetes / contexts[image] / "Dockerfile").read_text().split()[1] in contexts


def test_the_fetch_script_unpacks_each_volume_into_its_folder(kubernetes, tmp_path):
    out = shutil.copytree(kubernetes, tmp_path / RUN)
    for name, reader in zip(NAMES, objects(out, "Pod"), strict=True):
        volume = tmp_path / reader["metadata"]["name"]
        for file in (volume / "lost+found/1", volume / name / "pid", volume / name / "identity.json"):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.touch()
    (out / "nodes" / NAMES[1]).mkdir(parents=True)
    (out / "nodes" / NAMES[1] / "stale").touch()
    env = with_volumes_in(tmp_path)
    run(["sh", out / "fetch.sh"], env=env)
    assert files_in(out / "nodes") == {f"{name}/identity.json" for name in NAMES}
    (volume / name / "identity.json").unlink()
    with pytest.raises(RuntimeError, match="Not found in archive"):
        run(["sh", out / "fetch.sh"], env=env)
    assert len(files_in(out / "nodes")) == len(NAMES)


def test_under_min_nodes_the_fetch_script_takes_the_volumes_that_are_there(tmp_path):
    out = exported(tmp_path, "--to", "kubernetes", "--set=min_nodes=3")
    env = with_volumes_in(tmp_path)
    with pytest.raises(RuntimeError, match="nothing was fetched"):
        run(["sh", out / "fetch.sh"], env=env)
    volume = tmp_path / objects(out, "Pod")[2]["metadata"]["name"] / NAMES[2]
    volume.mkdir(parents=True)
    (volume / "identity.json").touch()
    said = run(["sh", "-c", 'sh "$0" 2>&1', out / "fetch.sh"], env=env)
    assert [f"from node {name}." in said for name in NAMES] == [True, True, False, True]
    assert files_in(out / "nodes") == {f"{NAMES[2]}/identity.json"}


@pytest.mark.parametrize(
    ("answers", "limit", "asked", "said"),
    [
        (
            ["job \\njob FailureTarget", "job SuccessCriteriaMet Complete\\njob FailureTarget Failed"],
            [],
            2,
            "",
        ),
        (["job Complete\\njob "] * 2, ["1"], 1, "1 of the Jobs have not ended"),
        (["job "], ["0"], 0, ""),
    ],
)
def test_the_fetch_script_waits_for_the_jobs(kubernetes, tmp_path, answers, limit, asked, said):
    written(tmp_path / "answers", *answers)
    lines = [f"cd {shlex.quote(str(tmp_path))}", 'echo "$1" >>calls', '[ "$1" = get ] || exit 7']
    env = stand_in(tmp_path, "kubectl", *lines, 'printf "$(sed -n "$(wc -l <calls)p" answers)\\n"')
    with pytest.raises(RuntimeError, match=f"(?s)status 7.*{said}"):
        run(["sh", kubernetes / "fetch.sh", *limit], env=env)
    assert (tmp_path / "calls").read_text().split() == ["get"] * asked + ["apply"]


def test_labels_are_distinct_and_fit_for_dns():
    names = [*NAMES, "a b", "a-b", "A-b", "a_b", "东京", "大阪", "-", "0", "x" * 99, "x" * 100]
    labels = set(map(label, names))
    assert len(labels) == len(names) and {"a-b", "0"} <= labels
    for each in labels:
        assert len(f"zoma-{each}-{each}") <= 63 and each == each.strip("-").lower()
        assert each.isascii() and each.replace("-", "").isalnum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--volume", "1GiB"], "are for Kubernetes"),
        (["--to", "kubernetes", "--repository", "team/zoma:1"], "has a tag"),
        (["--set", "device=mps"], "node 0: a container cannot use `device: mps`"),
    ],
)
def test_a_refused_export_leaves_nothing(tmp_path, options, message):
    assert message in zoma("export", write_game(tmp_path), "--out", tmp_path / "out", *options, status=2)
    assert not (tmp_path / "out").exists()


def test_an_export_leaves_other_files_alone(tmp_path):
    assert "is not empty" in zoma("export", write_game(tmp_path / "game"), "--out", tmp_path, status=2)
    assert files_in(tmp_path) == {"game/experiment.yaml", "game/game.py"}
