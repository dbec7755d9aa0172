# An image for one ZOMA node. `zoma run --on docker` builds it when it is missing. By hand, from a checkout:
#   docker build -f docker/Dockerfile -t zoma .
#   docker build -f docker/Dockerfile -t zoma:cuda --build-arg VARIANT=cuda .
ARG BASE=python:3.12-slim
FROM ${BASE}

# slim has NumPy alone, torch adds torch for the CPU, and cuda insists on a build of torch for CUDA.
# Such a build brings the CUDA libraries with it, and the engine mounts the host's driver.
ARG VARIANT=slim
# An index that has the build of torch to take, or `none`. By default, the variant torch asks the CPU index.
ARG TORCH_INDEX=

# The context is a checkout, or ZOMA's wheel with a requirements.txt beside it.
COPY . /opt/zoma
RUN set -e; cd /opt/zoma; touch requirements.txt; cpu_index=https://download.pytorch.org/whl/cpu; \
    pip="python3 -m pip --no-cache-dir --disable-pip-version-check"; \
    case "$VARIANT" in \
        slim) extras= index=none ;; \
        torch) extras="[torch]" index="${TORCH_INDEX:-$cpu_index}" ;; \
        cuda) extras="[torch]" index="${TORCH_INDEX:-none}" ;; \
        *) echo "VARIANT is slim, torch or cuda, not $VARIANT" >&2; exit 1 ;; \
    esac; \
    if [ "$index" = none ]; then :; \
    elif $pip index versions torch --index-url="$index" --retries=1 --timeout=15; then \
        set -- --extra-index-url="$index"; \
    elif [ "$index" = "$cpu_index" ]; then echo "warning: torch's CPU index gave no answer, so pip takes its usual, larger build."; \
    else echo "$index has no torch for this image." >&2; exit 1; fi; \
    if [ -f pyproject.toml ]; then source=.; else source=$(ls ./zoma-*.whl); fi; \
    $pip install "$@" -r requirements.txt "$source$extras"; \
    if [ "$VARIANT" = cuda ]; then \
        python3 -c "import sys, torch; torch.version.cuda or sys.exit('this torch was built without CUDA')"; \
    fi; \
    useradd --uid 10001 --user-group --no-create-home --home-dir /tmp zoma; \
    install -d -o zoma -g zoma /zoma

# Nodes may run under any user id, which has no home or name of its own in here.
ENV HOME=/tmp USER=zoma PYTHONUNBUFFERED=1 NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001:10001
WORKDIR /zoma
ENTRYPOINT ["zoma"]
CMD ["--help"]
