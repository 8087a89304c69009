# One image for every node of a cluster. From the repository's root:
#   docker build -f cluster/Dockerfile -t REGISTRY/esel:TAG .
ARG VLLM_VERSION=v0.35.0
FROM vllm/vllm-openai:${VLLM_VERSION}

# Ray's launcher sets up workers from the head with ssh and rsync, and KubeRay calls `python`.
# libseccomp and bubblewrap confine the replies that the code grader runs.
# Ubuntu drops old versions from its archive, so pinning these would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends bubblewrap libseccomp2 openssh-client rsync \
    && rm -rf /var/lib/apt/lists/* \
    && ln -sf "$(command -v python3)" /usr/local/bin/python

# Naming the vllm extra makes the resolver keep to the pins of the vLLM that is already here. boto3 is for AWS's autoscaler.
ARG RAY_VERSION=2.61.0
COPY pyproject.toml README.md /opt/esel/
COPY esel /opt/esel/esel
COPY actors /opt/esel/actors
RUN uv pip install --system --no-cache "/opt/esel[cluster,vllm]" "ray==${RAY_VERSION}" boto3 \
    && esel --version

# Mount one lasting, shared volume at /data, for run folders, models and compiled graphs. No token is built in.
ENV HF_HOME=/data/huggingface \
    VLLM_CACHE_ROOT=/data/vllm \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 \
    VLLM_NO_USAGE_STATS=1 \
    DO_NOT_TRACK=1
WORKDIR /data

# The base image would start `vllm serve`; the launcher and KubeRay give their own commands.
ENTRYPOINT []
CMD ["esel", "--help"]
